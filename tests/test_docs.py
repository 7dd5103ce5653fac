"""Runs the snippets of the README and of docs/ that are marked as tested.

The mark is the line `<!-- tested -->` just above a fenced block. A page's marked blocks run in
order, in one folder, with a copy of scripts/examples/ and a running hive:

- `<!-- tested: NAME -->`: the block is saved as the file NAME, for later ones to use.
- A `python` block is run as a program. An `sh` block is run by `sh -e`. Both must succeed.
- In a `console` block, each `$ ` line is run, and must print to stdout just the lines below it;
  `…` there stands for any text. Shell variables last to the end of the block.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.standing import shared, standing_hive

__all__ = ["shared", "standing_hive"]

ROOT = Path(__file__).parent.parent
MARK = "<!-- tested"
BLOCK = re.compile(rf"^{MARK}(?:: (\S+))? -->\n+```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
PAGES = [
    page.relative_to(ROOT).as_posix()
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")))
    if re.search(f"^{MARK}", page.read_text("utf-8"), re.MULTILINE)
]


def execute(*command):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        command,
        env={**os.environ, "PATH": path},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == 0, f"{command}\n{done.stdout}\n{done.stderr}"
    return done.stdout


def check_console(text):
    steps = re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", text, re.MULTILINE)
    mark_end = "\ncode=$?; printf '\\0'; (exit $code)\n"
    printed = execute("sh", "-c", "".join(command + mark_end for command, _ in steps) + "true")
    for (command, shown), output in zip(steps, printed.split("\0")[:-1], strict=True):
        pattern = ".*".join(map(re.escape, shown.split("…")))
        assert re.fullmatch(pattern, output, re.DOTALL), f"{command} printed:\n{output}"


def test_the_files_and_names_in_the_architecture_page_exist():
    text = (ROOT / "docs/architecture.md").read_text("utf-8")
    paths = re.findall(r"`((?:hive|tasksupport)/[\w/.]+)`", text)
    assert [path for path in paths if not (ROOT / path).exists()] == []
    places = re.findall(r"`([\w.]+)`\s+in\s+`(hive/[\w/]+\.py)`", text)
    assert len(places) > 20
    for name, path in places:
        defined = re.findall(r"(?:class|def) (\w+)", (ROOT / path).read_text("utf-8"))
        assert set(name.split(".")) <= set(defined), f"{path} has no {name}"


@pytest.mark.timeout(300)
@pytest.mark.parametrize("page", PAGES)
def test_marked_snippets_work(shared, page):
    text = (ROOT / page).read_text("utf-8")
    blocks = BLOCK.findall(text)
    assert len(blocks) == len(re.findall(f"^{MARK}", text, re.MULTILINE)), "a mark has no block"
    shutil.copytree(ROOT / "scripts" / "examples", "scripts/examples")
    for name, language, body in blocks:
        if name:
            shared.script(name, body)
        elif language == "python":
            execute(sys.executable, shared.script("snippet.py", body))
        elif language == "sh":
            execute("sh", "-ec", body)
        else:
            assert language == "console", f"cannot run a block of {language!r}"
            check_console(body)
