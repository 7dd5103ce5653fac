"""The drone's folder of blobs, as a runner uses it."""

import os
import time
from contextlib import suppress

from tasksupport._blobs import BlobFolder, Signature, is_marked_as_hashed, signature

from .drone_pipes import DronePipes
from .frames import BlobWanted, BlobWritten
from .workspace import remove

_POLL_SECONDS = 0.05
"""How often a runner looks whether the drone has replaced a damaged file."""


class RunnerStore(BlobFolder):
    """Also gives each task its own copies of the files among its arguments."""

    def __init__(self, path: str, runner_folder: str, pipes: DronePipes) -> None:
        super().__init__(path)
        self.input_folders: list[str] = []
        self._runner_folder = runner_folder
        self._pipes = pipes
        self._last_hashed: tuple[Signature, bool] | None = None

    def to_read(self, digest: str) -> str:
        """The drone checked the file when the task came, but it may have been harmed since.

        Then this waits for the drone to fetch it again, or to end the runner if it cannot.
        """
        while not self._is_sound(digest):
            if self._pipes.forked():
                raise OSError(f"The file {self.locate(digest)} is damaged or missing.")
            self._pipes.report(BlobWanted(digest))
            time.sleep(_POLL_SECONDS)
        return self.locate(digest)

    def on_written(self, digest: str) -> None:
        if not self._pipes.forked():
            written = BlobWritten(digest, signature(os.stat(self.locate(digest))))
            self._pipes.report(written, wake=False)

    def place(self, name: str, digest: str) -> str:
        import shutil

        folder = os.path.join(self._runner_folder, f"input-{len(self.input_folders)}")
        self.input_folders.append(folder)
        parts = [part for part in name.split("/") if part not in ("", ".", "..")]
        path = os.path.join(folder, *parts or ["file"])
        try:
            os.makedirs(os.path.dirname(path), exist_ok=True)
            return shutil.copyfile(self.to_read(digest), path)
        except OSError as error:
            self.failure = error
            raise

    def remove_copies(self, keep: int) -> None:
        while len(self.input_folders) > keep:
            remove(self.input_folders.pop())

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
