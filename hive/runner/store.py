"""The drone's folder of blobs, as a runner uses it."""

import os

from tasksupport._blobs import BlobFolder, signature

from .drone_pipes import DronePipes
from .frames import BlobWritten
from .workspace import remove


class RunnerStore(BlobFolder):
    """Also gives each task its own copies of the files among its arguments."""

    def __init__(self, path: str, runner_folder: str, pipes: DronePipes) -> None:
        super().__init__(path)
        self.input_folders: list[str] = []
        self._runner_folder = runner_folder
        self._pipes = pipes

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
            return shutil.copyfile(self.locate(digest), path)
        except OSError as error:
            self.failure = error
            raise

    def remove_copies(self, keep: int) -> None:
        while len(self.input_folders) > keep:
            remove(self.input_folders.pop())
