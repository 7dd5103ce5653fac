"""The manual has every command, flag and field of JSON, and its links lead somewhere."""

import json
import re
from pathlib import Path

import pytest
import typer

from hive.cli.app import app
from tests.cluster import wait_for
from tests.standing import NAPPER, napping, shared, standing_hive

__all__ = ["shared", "standing_hive"]

ROOT = Path(__file__).parent.parent
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(DOCS.rglob("*.md"))]
COMMANDS = typer.main.get_command(app).commands
FLAG = re.compile(r"(?<![\w#-])--[a-z][a-z-]*")


def sections(page):
    """The text under each second-level heading."""
    parts = re.split(r"^## (.*)\n", page.read_text("utf-8"), flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def flags_of(command):
    spellings = (opt for param in command.params for opt in (*param.opts, *param.secondary_opts))
    return {opt for opt in spellings if opt.startswith("--")}


@pytest.mark.parametrize("name", COMMANDS)
def test_the_reference_has_every_flag_of_each_command(name):
    text = (DOCS / "cli.md").read_text("utf-8")
    assert f"`hive {name}" in text
    for heading, own in sections(DOCS / "node-commands.md").items():
        if f"`hive {name}`" in heading:
            text = own + sections(DOCS / "cli.md")["Which hive is used"] + " --verbose"
    assert flags_of(COMMANDS[name]) - set(FLAG.findall(text)) == set()


def test_the_reference_has_no_flag_that_does_not_exist():
    real = set().union(*map(flags_of, COMMANDS.values()), {"--help", "--install-completion"})
    for page in ("cli.md", "node-commands.md", "json.md"):
        text = re.sub(r"`python [^`]*`|```.*?```", "", (DOCS / page).read_text("utf-8"), flags=re.S)
        assert set(FLAG.findall(text)) - real == set()


def fields_under(heading):
    """The names in the first column of each table."""
    tables = re.findall(r"(?:^\|.*\n)+", sections(DOCS / "json.md")[f"`{heading}`"], re.MULTILINE)
    columns = (re.findall(r"^\| ([^|]*)", table, re.MULTILINE) for table in tables)
    return [set(re.findall(r"`(\w+)`", " ".join(column))) for column in columns]


def test_the_reference_has_just_the_fields_that_commands_print(shared, tmp_path):
    def printed(*words):
        return json.loads(shared.run(*words, "--json").stdout)

    script = shared.script("both.py", "import sys\nprint(1 / int(sys.argv[1]))\n1 is 1")
    lines = shared.run("map", "--range", 2, script).stdout.splitlines()
    assert [set().union(*map(json.loads, lines))] == fields_under("hive map --format jsonl")

    job = shared.run("submit", shared.script("nap.py", NAPPER), tmp_path / "mark").stdout.strip()
    napping(tmp_path / "mark")
    wait_for(lambda: printed("top", job), "the task to be listed")
    assert [set(printed("top", job)[0])] == fields_under("hive top --json")
    assert [set(printed("jobs")[0])] == fields_under("hive jobs --json")
    shared.run("forget", job)
    nodes = [set(each[0]) for each in printed("status").values()]
    assert nodes == fields_under("hive status --json")


def anchors(page):
    text = re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.MULTILINE | re.DOTALL)
    headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_somewhere_and_every_page_is_in_the_readme():
    broken, from_readme = [], set()
    for page in PAGES:
        text = re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.MULTILINE | re.DOTALL)
        for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", text):
            path, _, anchor = link.partition("#")
            target = (page.parent / path).resolve() if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {link}")
            if page.name == "README.md":
                from_readme.add(target)
    assert broken == []
    assert [page.name for page in PAGES[1:] if page.resolve() not in from_readme] == []
