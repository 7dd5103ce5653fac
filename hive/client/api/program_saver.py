"""Saves the files of a Python program's job."""

from hive.client.session.files.notices import shown
from hive.client.session.files.saver import FileSaver
from hive.wire.records import Collected, Notice


class ProgramSaver(FileSaver):
    """Says where written files go when the first one comes, since a program's job has no end."""

    _newest_keeps_name = True  # A program that has waited for a call may go on to read its file.
    _has_said_where = False

    def collect(self, file: Collected) -> None:
        super().collect(file)
        is_default = not (self._destination.out_dir or self._destination.start)
        if is_default and file.kind == "file" and not self._has_said_where:
            self._has_said_where = True
            text = (
                f"the files that tasks write are saved in {shown(self.out_dir)}; "
                "in_place=True would put them where they were written"
            )
            self._notify(Notice("info", text))
