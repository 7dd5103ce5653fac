"""Makes a job of a command: its bundle, its plan, and what travels with its items."""

import os
import re
import shlex
import shutil
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from msgspec.structs import replace

from hive.bundle.build import Bundle, build_for_command, chosen_project
from hive.bundle.slow_notice import saying_if_slow
from hive.cli.output.terminal import Terminal
from hive.client.session.spec import make_spec
from hive.command import stdin
from hive.command.forms import is_python
from hive.command.named_files import NamedFiles
from hive.command.placeholders import literal, shown
from hive.command.systems import systems_for
from hive.command.template import read_command
from hive.command.wildcards import notice_of_wildcards
from hive.limits import KIB
from hive.system.console import NO_INPUT
from hive.system.paths import is_absolute
from hive.system.this_system import SYSTEM
from hive.wire.tasks import Spec
from tasksupport._options import Options, chosen_system
from tasksupport._values import BlobFolder, dump

if TYPE_CHECKING:
    from hive.cli.commands.sources import ItemSource

_SPEC_CHARACTERS = 16 * KIB
"""Of `Spec.command`, which travels with every message that describes the job."""
_OF_THE_MACHINE = re.compile(
    r"HOME|PATH|(OLD)?PWD|USER|LOGNAME|HOSTNAME|SHELL|SHLVL|TMPDIR|_|HIVE_.*|CUDA_.*|.*_THREADS"
)
"""Variables whose value on the drone is what a user would expect."""


class CommandForm:
    """A `JobForm` for a program, a line for the shell, or `python` and its words."""

    def __init__(
        self,
        words: Sequence[str],
        shell: bool,
        source: "ItemSource | None",
        options: Options,
        terminal: Terminal,
    ) -> None:
        self._words, self._source, self._options, self._terminal = words, source, options, terminal
        chosen = chosen_system(options.get("needs", ()))
        names = cache(lambda: source.names) if source else None
        self._template = read_command(words, shell, names, chosen or SYSTEM)
        self._systems = systems_for(self._template, chosen)
        if shell and chosen and (chosen == "windows") != (SYSTEM == "windows"):
            reader = "cmd.exe" if chosen == "windows" else "bash"
            terminal.info(f"because of os={chosen}, the line of --shell is read by {reader}")
        self._plan = self._template.plan
        self._own_files = source.input_files if source else []
        self._project, travel = chosen_project(options), "cwd" not in options
        self._files = NamedFiles(self._template, self._own_files, self._project, travel)
        if source:
            self._tell_of_unused_input(source)
        self._tell_of_local_variables()
        is_program = not (shell or is_python(words[0]) or words[0] == "-m")
        # Programs made for Windows expand wildcards themselves.
        if is_program and self._systems != ("windows",) and (notice := notice_of_wildcards(words)):
            terminal.error(notice)

    def build(self, blob_folder: Path, withheld: set[Path]) -> Bundle:
        self._staging = BlobFolder(blob_folder)
        lines = list(self._template.python_lines())
        scripts = [line.target for line in lines if line.kind == "file"]
        script = next(filter(self._ships_as_script, scripts), "")
        self._files.withheld = withheld
        source, named = self._source, self._files.fixed_files()
        known_items = source and source.count and source.has_text
        above = self._files.paths_above(source.items if source and known_items else ())
        own_files = {Path(os.path.abspath(file)) for file in self._own_files}
        commands = [
            [literal(each.word) or "" for each in command if not each.written]
            for command in self._template.commands
        ]
        commands += (["python", "-c", line.target] for line in lines if line.kind == "code")
        # The bundle makes a guess at words that only the shell can work out, as in data/$name.csv.
        if not self._plan.for_cmd:
            typed = ["sh", "-c", " ".join(self._words)] if self._plan.shell else [*self._words]
            commands.append(typed)
        if self._project and source and source.has_text:
            # So that runners redirect an item that is a path in it.
            named.append(str(self._project))
        with saying_if_slow(self._terminal.info):
            bundle = build_for_command(
                [["true", *named], *commands],  # a first word would be taken for a program
                self._options,
                blob_folder,
                script=Path(script) if script else None,
                module=next((line.target for line in lines if line.kind == "module"), ""),
                leave_out=own_files | above,
                withheld=withheld,
            )
        self._plan = self._plan._replace(script=script, folders=self._files.fixed_folders())
        if source is None:
            taken = stdin.take_stdin(self._staging, self._terminal.error)
            self._plan = self._plan._replace(stdin=taken.blob, stdin_was_piped=taken.was_piped)
        return bundle

    def spec(self, bundle: Bundle, values: BlobFolder) -> Spec:
        plan, source = self._plan, self._source
        stored, blobs = dump(plan.stored(), values)
        if plan.stdin and plan.stdin not in bundle.blobs:  # as in `hive run cmp FILE - < FILE`
            shutil.move(self._staging.locate(plan.stdin), values.locate(plan.stdin))
            blobs += (plan.stdin,)
        if source:
            self._files.send_with(bundle.files, values, self._terminal.error)
            if not isinstance(source.items, range) or self._files.may_name_any(source.items):
                source.attach, source.files_of = self._files.attach, self._files.files_of
        words = _for_display(self._words)
        title = " ".join(words) if plan.shell else shlex.join(words)
        spec = make_spec("map" if source else "run", title, bundle, self._options, (stored, blobs))
        demand = replace(spec.options.demand, systems=self._systems)
        return replace(
            spec, command=words, shell=plan.shell, options=replace(spec.options, demand=demand)
        )

    def _ships_as_script(self, path: str) -> bool:
        """A missing one does too, so that the user is told, unless it can be elsewhere."""
        if os.path.exists(path):
            return path.endswith(".py") and os.path.isfile(path)
        is_whole_command = len(self._template.commands) == 1 and self._words[0].startswith("python")
        return is_whole_command and not is_absolute(path) and "cwd" not in self._options

    def _tell_of_local_variables(self) -> None:
        local = self._template.environment.intersection(os.environ)
        for name in sorted(local.difference(dict(self._options.get("env", ())))):
            if not _OF_THE_MACHINE.fullmatch(name):
                self._terminal.error(
                    f"${name} will have the drone's value, if any, and not the one that it has "
                    f'here. To pass it on, add --env {name}="${name}"'
                )

    def _tell_of_unused_input(self, source: "ItemSource") -> None:
        uses_any = any(each.modifier != "#" for each in self._template.placeholders)
        must_use_all = source.kind == "grid" or not (uses_any or self._plan.appended)
        if must_use_all and (unused := self._template.unused(source.names)):
            self._terminal.error(f"the command has no {shown(unused)}, so those values go unused")
        if {":::", "::::"} & set(self._words) and not any("parallel" in w for w in self._words):
            self._terminal.error(
                "Hive has no `:::`, so the command gets it and what follows as plain arguments. "
                "To combine lists of values, give --grid NAME=A,B for each"
            )
        if source.count is not None and stdin.is_input_waiting():
            self._terminal.error(
                "the tasks of a map do not get this command's standard input. For its lines as "
                f"items, use `--lines -`; to silence this, add `{NO_INPUT}`"
            )


def _for_display(words: Sequence[str]) -> tuple[str, ...]:
    """As valid UTF-8, and cut short if need be. The plan has the exact words."""
    shown_words, room = [], _SPEC_CHARACTERS
    for word in words:
        shown_words.append(os.fsencode(word[:room]).decode(errors="backslashreplace"))
        if (room := room - len(word) - 1) <= 0:
            return *shown_words, "…"
    return tuple(shown_words)
