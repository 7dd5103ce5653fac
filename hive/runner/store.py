"""The drone's folder of blobs, as a runner uses it."""

import os
import time
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

from tasksupport._blobs import BlobFolder, Signature, is_marked_as_hashed, signature

from ..system.files import remove_tree
from ..system.paths import check_names, split_drive
from .drone_pipes import DronePipes
from .frames import BlobsHeld, BlobWanted, BlobWritten
from .workspace import Change, Workspace

if TYPE_CHECKING:
    from weakref import ref

_FIRST_PAUSE_SECONDS = 0.002
_LONGEST_PAUSE_SECONDS = 0.05
_PAUSE_GROWTH = 1.1
"""How a runner looks whether a blob has come. It is late by a tenth of the wait at most."""


class LoadedAttachments(NamedTuple):
    """A command's item, and what has travelled with it. Paths start at the task's folder."""

    item: object
    files: tuple[tuple[str, str, int], ...] = ()
    """The path of each, its blob, and its permissions."""
    folders: tuple[str, ...] = ()
    own_file: str = ""
    """For an item of `--files`, which of the files it is."""
    own_content: bytes | None = None
    """That file's, if it is small enough to have come without a blob."""


class RunnerStore(BlobFolder):
    """Also gives each task its own copies of the files among its arguments."""

    def __init__(self, path: str, runner_folder: str, pipes: DronePipes) -> None:
        super().__init__(path)
        self.input_folders: list[str] = []
        self._inputs: dict[str, tuple[Workspace, str]] = {}
        """For each of those folders, its record and the folder that the user has the file in."""
        self.workspace: Workspace | None = None
        """Where the files that arguments name go."""
        self._laid_out: dict[str, str] = {}
        self._runner_folder = runner_folder
        self._pipes = pipes
        self._last_hashed: tuple[Signature, bool] | None = None
        self._holders: dict[ref[object], tuple[str, ...]] = {}
        self._holders_changed = False

    def to_read(self, digest: str) -> str:
        """A subtask's result may still be on another drone, and any file may have been harmed.

        Then this waits for the drone to fetch it, or to end the runner if it cannot.
        """
        pause = _FIRST_PAUSE_SECONDS
        while not self._is_sound(digest):
            if self._pipes.forked():
                self._pipes.ask_from_fork(digest)
            else:
                self._pipes.report(BlobWanted(digest))
            time.sleep(pause)
            pause = min(pause * _PAUSE_GROWTH, _LONGEST_PAUSE_SECONDS)
        return self.locate(digest)

    def on_written(self, digest: str) -> None:
        if not self._pipes.forked():
            written = BlobWritten(digest, signature(os.stat(self.locate(digest))))
            self._pipes.report(written, wake=False)

    def hold(self, owner: object, digests: tuple[str, ...]) -> None:
        from weakref import ref

        self._holders[ref(owner, self._on_holder_gone)] = digests
        self._holders_changed = True

    def _on_holder_gone(self, holder: "ref[object]") -> None:
        del self._holders[holder]
        self._holders_changed = True

    def report_held(self) -> None:
        """Call when a task ends, before the drone can think that its values are unneeded."""
        if self._holders_changed and not self._pipes.forked():
            self._holders_changed = False
            digests = {digest for held in self._holders.copy().values() for digest in held}
            self._pipes.report(BlobsHeld(tuple(digests)), wake=False)

    def place(self, name: str, digest: str) -> str:
        folder = os.path.join(self._runner_folder, f"input-{len(self.input_folders)}")
        self.input_folders.append(folder)
        parts = [part for part in split_drive(name)[1].split("/") if part not in ("", ".", "..")]
        try:
            check_names("/".join(parts))
            workspace = Workspace(folder, "", "/".join(parts[:-1]), watched=False)
            path = workspace.place(parts[-1] if parts else "file", self.to_read(digest))
        except OSError as error:
            self.failure = error
            raise
        self._inputs[folder] = workspace, os.path.dirname(name)
        return path

    def changes_to_copies(self, first: int) -> list[Change]:
        """What was done to those copies or beside them, named as if it was to the user's files."""
        import posixpath

        return [
            change._replace(name=posixpath.normpath(posixpath.join(beside, change.name)))
            for workspace, beside in filter(None, map(self._inputs.get, self.input_folders[first:]))
            for change in workspace.changes()
        ]

    def attach(self, item: object, *attachments: Any) -> LoadedAttachments:
        return LoadedAttachments(item, *attachments)

    def lay_out(self, files: tuple[tuple[str, str, int], ...]) -> None:
        """A pool's worker is never cleaned, so this also removes those of the call before."""
        assert self.workspace is not None
        before, self._laid_out = self._laid_out, {name: digest for name, digest, _ in files}
        for name in before.keys() - self._laid_out.keys():
            self.workspace.unplace(name)
        try:
            for name, digest, mode in files:
                self.workspace.place_folder(os.path.dirname(name) if digest else name)
                if digest and not (before.get(name) == digest and self.workspace.has_placed(name)):
                    self.workspace.place(name, self.to_read(digest), mode)
        except OSError as error:
            self.failure, self._laid_out = error, {}
            raise

    def remove_copies(self, keep: int) -> None:
        while len(self.input_folders) > keep:
            self._inputs.pop(self.input_folders[-1], None)
            remove_tree(self.input_folders.pop())

    def _is_sound(self, digest: str) -> bool:
        try:
            status = os.stat(self.locate(digest))
        except FileNotFoundError:
            return False
        if is_marked_as_hashed(status):
            return True
        if not (self._last_hashed and self._last_hashed[0] == signature(status)):
            import hashlib

            sound = False
            with suppress(FileNotFoundError), open(self.locate(digest), "rb") as file:
                sound = hashlib.file_digest(file, "sha256").hexdigest() == digest
            self._last_hashed = signature(status), sound
        return self._last_hashed[1]
