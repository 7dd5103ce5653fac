"""The two forms of a job from the command line: a Python script, and any other command."""

import re
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from hive.bundle.argument_files import ArgumentFiles
from hive.bundle.build import Bundle, build
from hive.bundle.slow_notice import saying_if_slow
from hive.cli.output.terminal import Terminal
from hive.client.session.spec import make_spec
from hive.command.forms import is_script
from hive.wire.tasks import Spec
from tasksupport._options import Options
from tasksupport._values import BlobFolder, dump

if TYPE_CHECKING:  # `hive run` does not pay for importing the readers of inputs
    from hive.cli.commands.sources import ItemSource


class JobForm(Protocol):
    """What the user typed after the options, checked. Its methods are called in this order."""

    def build(self, blob_folder: Path, withheld: set[Path]) -> Bundle:
        """Stores all that the job's tasks share, but for the `withheld` files.

        No hive has been looked for yet.
        """

    def spec(self, bundle: Bundle, values: BlobFolder) -> Spec: ...


def read_form(
    words: Sequence[str],
    shell: bool,
    source: "ItemSource | None",
    options: Options,
    terminal: Terminal,
) -> JobForm:
    if not shell and is_script(words[0]):
        return ScriptForm(words, source, options, terminal)
    from hive.cli.commands.command_form import CommandForm

    return CommandForm(words, shell, source, options, terminal)


class ScriptForm:
    """A Python script and its arguments, which have no placeholders."""

    def __init__(
        self,
        words: Sequence[str],
        source: "ItemSource | None",
        options: Options,
        terminal: Terminal,
    ) -> None:
        self._script, self._args = Path(words[0]), list(words[1:])
        self._source, self._options = source, options
        self._terminal = terminal
        self._files = None
        if source and source.has_text and "cwd" not in options:
            self._files = ArgumentFiles(BlobFolder(""), terminal.error, relative=True)
        braced = {name for arg in self._args for name in re.findall(r"\{([^{}]+)\}", arg)}
        if source and braced and (names := braced.intersection(source.names)):
            terminal.error(
                f"{{{min(names)}}} reaches {self._script} as it is, since a script has no "
                f"placeholders. To have it filled in, write: python {shlex.join(words)}"
            )

    def build(self, blob_folder: Path, withheld: set[Path]) -> Bundle:
        source, files = self._source, self._files
        if source and files:
            files.settle(next(iter(source.items)) if source.count else ())
        top = files.top if files else ""
        with saying_if_slow(self._terminal.info):
            return build(
                self._script,
                self._options,
                blob_folder,
                args=self._args,
                withheld=withheld,
                top=top,
                from_command_line=True,
            )

    def spec(self, bundle: Bundle, values: BlobFolder) -> Spec:
        if self._source and (files := self._files):
            files.store = values
            files.use_with(bundle)
            self._source.attach = lambda item, number: files.attach(item)
        trailing = dump(tuple(self._args), values) if self._args else (b"", ())
        title = shlex.join([self._script.name, *self._args])
        return make_spec("map" if self._source else "run", title, bundle, self._options, trailing)
