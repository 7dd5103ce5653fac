"""Puts the files of a job's tasks on this machine's disk."""

import hashlib
import os
import stat
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import count
from pathlib import Path

from hive.bundle.paths import safe_join
from hive.client.session.files.content import (
    FileContent,
    digest_of,
    link_or_copy,
    set_mode,
    with_mark,
)
from hive.client.session.files.destination import Destination
from hive.client.session.files.local_names import local_name
from hive.client.session.files.notices import FileEvent, FileNotices, shown
from hive.client.session.files.saved_files import FileOrigin, SavedFiles
from hive.client.session.job import RemoteJob
from hive.errors import InputError
from hive.system.files import rename
from hive.system.paths import HAS_BACKSLASHES, decode_name, split_drive, why_too_long
from hive.wire.records import Collected, Notice, Saved
from hive.wire.tasks import ID_PART_BYTES, root_index

BeforeWriting = Callable[[Path, str | None, str], None]
"""Is told a path, the digest of what was there if anything was, and that of what will be."""


class FileSaver:
    """Saves the files of one job, and says what it has replaced, renamed or could not save."""

    _newest_keeps_name = False
    """Of different files of one name. Otherwise the first does."""

    def __init__(
        self,
        job: RemoteJob,
        destination: Destination,
        notify: Callable[[Notice], None],
        folder_per_item: bool,
        before_writing: BeforeWriting = lambda path, before, after: None,
    ) -> None:
        default = Path(destination.start or ".", "hive-out", job.id)
        self.out_dir = Path(os.path.abspath(destination.out_dir or default))
        self.in_out_dir = 0
        self.in_place = 0
        """These two count distinct files that are on the disk."""
        self._session = job.session
        self._destination = destination
        self._notify = notify
        self._notices = FileNotices(notify)
        self._folder_per_item = folder_per_item
        self._before_writing = before_writing
        self._unmatched = self._deleted = ""
        self._has_collected = False

    @property
    def unsaved(self) -> int:
        """How many files are missing from where they should be."""
        return self._notices.counts[FileEvent.UNSAVED] + self._notices.counts[FileEvent.MISNAMED]

    @cached_property
    def _files(self) -> SavedFiles:
        return SavedFiles()

    def save(self, saved: Saved) -> None:
        """For `CurrentTask.save`, where a later file of one name replaces an earlier."""
        content, origin = self._blob(saved.blob), FileOrigin(saved.task, b"")
        try:
            target = safe_join(self.out_dir, self._name_here(self.out_dir, saved.name))
            known, before = self._files.at(target), digest_of(target)
            if known and known[0].path and before not in (None, content.digest):
                self._move_aside(target, *known)  # A written file gives way to a saved one.
                known = before = None
            if before != content.digest:
                self._before_writing(target, before, content.digest)
                content.write(target, None)
                if before and not (known and known[0] == origin):
                    self._tell_saved_over(target, by_this_job=known is not None)
        except (OSError, InputError) as error:
            self._tell_unsaved(saved.name, error)
        else:
            self._files.put(target, origin, content.digest)
            self.in_out_dir += known is None

    def collect(self, file: Collected) -> None:
        """For what a task did in its folder. Different files of one name are all kept."""
        name, in_place = decode_name(file.path), self._destination.start is not None
        if file.kind == "unmatched":
            self._unmatched = self._unmatched or name
        elif file.kind == "left":
            reason = file.data.decode(errors="replace")
            self._notices.tell(FileEvent.LEFT, f"{shown(name)} did not come back{reason}")
        elif file.kind == "deleted":
            if in_place:
                text = f"a task deleted its copy of {shown(name)}; the file here is kept"
                self._notices.tell(FileEvent.DELETED, text)
            else:
                self._deleted = self._deleted or name
        elif in_place or file.kind == "file":
            self._has_collected = True
            try:
                if file.offset:
                    self._append(file)
                else:
                    self._put_somewhere(file, name)
            except (OSError, InputError) as error:
                self._tell_unsaved(name, error)

    def finish(self) -> None:
        """Says what is known only when all the files have come."""
        self._notices.tell_totals()
        name, self._unmatched = self._unmatched, ""
        if name and not self._has_collected:
            text = f"--output matches no file that tasks wrote, such as {shown(name)}"
            self._notify(Notice("warning", text))
        name, self._deleted = self._deleted, ""
        if name and not self._has_collected:  # as after `rm`, which then seems to have worked
            text = f"tasks deleted only their copies of files such as {shown(name)}; yours are kept"
            self._notify(Notice("info", text))

    def tell_counts(self) -> None:
        places = {"in place": self.in_place, f"in {shown(self.out_dir)}": self.in_out_dir}
        parts = [f"{n:,} file{'s' * (n > 1)} {where}" for where, n in places.items() if n]
        if parts:
            self._notify(Notice("info", f"saved {' and '.join(parts)}"))

    def _put_somewhere(self, file: Collected, name: str) -> None:
        """A file that cannot be put in place goes to the output folder."""
        if self._destination.start is None:
            self._put(file, self._under_out_dir(name, file.task), in_place=False)
            return
        try:
            target = self._destination.in_place(
                self._name_here(Path(self._destination.start), name)
            )
            if file.kind == "folder":
                target.mkdir(file.mode & 0o777 | stat.S_IRWXU, parents=True, exist_ok=True)
            else:
                self._put(file, target, in_place=True)
        except (OSError, InputError) as error:
            if file.kind != "folder":
                target = self._put(file, self._under_out_dir(name, file.task), in_place=False)
                text = f"{shown(name)} is saved as {shown(target)}, not in place: {_why(error)}"
                self._notices.tell(FileEvent.MOVED, text)

    def _under_out_dir(self, name: str, task: bytes) -> Path:
        folder = f"{root_index(task) + 1}/" if self._folder_per_item else ""
        return safe_join(self.out_dir, self._name_here(self.out_dir, folder + _inner_part(name)))

    def _name_here(self, folder: Path, wanted: str) -> str:
        name, problem = local_name(folder, wanted, self._files)
        if problem:
            text = f"cannot use the name {wanted!r}: {problem}. It is {shown(folder / name)} here"
            self._notices.tell(FileEvent.MISNAMED, text)
        return name

    def _put(self, file: Collected, wanted: Path, in_place: bool) -> Path:
        """Returns the path that it got."""
        content, origin = self._content(file), FileOrigin(file.first_task or file.task, file.path)
        if self._newest_keeps_name and (older := self._files.at(wanted)):
            is_rival = older[0].path and older[0] != origin and older[1] != content.digest
            if is_rival and wanted.is_file():
                self._move_aside(wanted, *older)
        target, known, before = self._choose(wanted, origin, content.digest)
        if before != content.digest:
            is_foreign = before is not None and known is None
            kept = None
            if before and is_foreign and in_place:
                kept = self._keep_replaced(target, file, before)
            keeps_mode = before is not None and in_place and file.same_mode
            self._before_writing(target, before, content.digest)
            content.write(target, target.stat().st_mode if keeps_mode else file.mode)
            if is_foreign:
                old = f"; the old one is {shown(kept)}" if kept else ", which was there before"
                self._notices.tell(FileEvent.REPLACED, f"replaced {shown(target)}{old}")
        elif known is None and not file.same_mode:
            set_mode(target, file.mode)
        if known in (None, origin):
            self._files.put(target, origin, content.digest)
        if file.first_task:
            self._files.note_place(origin, target)
        if known is None:
            self._count(in_place)
            if target != wanted:
                self._tell_renamed(wanted, target)
        return target

    def _choose(
        self, wanted: Path, origin: FileOrigin, digest: str
    ) -> tuple[Path, FileOrigin | None, str | None]:
        """A path for the file, whose file of this job is there, and the digest of what is there."""
        for target in _names_for(wanted, origin.task):
            known = self._files.at(target)
            if known and known[0] != origin and known[1] != digest:
                continue
            if target.is_symlink() or target.is_dir():
                continue
            before = digest_of(target)
            if target == wanted and not known and before not in (None, digest):
                # An earlier reading of this job may have taken the tasks in another order.
                marked = with_mark(wanted, _mark(origin.task))
                if marked.is_file() and not marked.is_symlink() and digest_of(marked) == digest:
                    continue
            return target, known[0] if known else None, before
        raise AssertionError("the names never run out")

    def _append(self, file: Collected) -> None:
        origin = FileOrigin(file.first_task or file.task, file.path)
        target = self._files.place_of(origin)
        known = target and self._files.at(target)
        is_own = known and known[0] == origin
        size = target.stat().st_size if target and target.is_file() else -1
        if target is None or size < file.offset or (is_own and size > file.offset):
            raise InputError("a call appended to it, but its earlier part is missing or changed")
        if not is_own:  # Another worker's file began alike.
            wanted, target = target, self._free_name(target, origin.task)
            FileContent(str(wanted), "").write(target, file.mode | stat.S_IWUSR)
            os.truncate(target, file.offset)
            self._files.note_place(origin, target)
            self._count(not target.is_relative_to(self.out_dir))
            self._tell_renamed(wanted, target)
        self._content(file).append(target, file.mode)
        self._files.put(target, origin, "")

    def _move_aside(self, target: Path, origin: FileOrigin, digest: str) -> None:
        """Gives a written file of this job another name, so that a newer one can have this."""
        moved = self._free_name(target, origin.task)
        self._before_writing(moved, None, digest)
        rename(target, moved)
        self._files.move(target, moved)
        self._tell_renamed(target, moved)

    def _free_name(self, wanted: Path, task: bytes) -> Path:
        return next(path for path in _names_for(wanted, task) if not os.path.lexists(path))

    def _keep_replaced(self, target: Path, file: Collected, digest: str) -> Path:
        name = f"replaced/{_inner_part(decode_name(file.path))}"
        wanted = safe_join(self.out_dir, local_name(self.out_dir, name, self._files).name)
        kept = self._free_name(wanted, file.task)
        self._before_writing(kept, None, digest)
        link_or_copy(target, kept)
        return kept

    def _content(self, file: Collected) -> FileContent:
        return self._blob(file.blob) if file.blob else FileContent.of_bytes(file.data)

    def _blob(self, digest: str) -> FileContent:
        self._session.fetch([digest])
        return FileContent(self._session.values.locate(digest), digest)

    def _count(self, in_place: bool) -> None:
        self.in_place += in_place
        self.in_out_dir += not in_place

    def _tell_renamed(self, wanted: Path, target: Path) -> None:
        text = f"different files are named {shown(wanted)}, so one is saved as {shown(target)}"
        self._notices.tell(FileEvent.RENAMED, text)

    def _tell_saved_over(self, target: Path, by_this_job: bool) -> None:
        if by_this_job:
            text = (
                f"two tasks saved different files as {shown(target)}, and the later has replaced "
                "the earlier; to keep both, give each a name of its own"
            )
            self._notices.tell(FileEvent.SAVED_OVER, text)
        else:
            text = f"replaced {shown(target)}, which was there before"
            self._notices.tell(FileEvent.REPLACED, text, "info")

    def _tell_unsaved(self, name: str, error: Exception) -> None:
        text = f"cannot save {name!r} under {self.out_dir}: {_why(error)}"
        self._notices.tell(FileEvent.UNSAVED, text)


def _inner_part(name: str) -> str:
    """Without what would lead out of a folder: a leading `/` or drive, or `..`."""
    name = split_drive(name)[1] if HAS_BACKSLASHES else name
    return "/".join(part for part in name.split("/") if part not in ("", ".", "..")) or "file"


def _mark(task: bytes) -> str:
    """Its item's number, and for a subtask a few letters that are the same at each reading."""
    number = str(root_index(task) + 1)
    is_root = len(task) == ID_PART_BYTES
    return number if is_root else f"{number}-{hashlib.sha256(task).hexdigest()[:6]}"


def _names_for(wanted: Path, task: bytes) -> Iterator[Path]:
    yield wanted
    yield with_mark(wanted, _mark(task))
    for number in count(2):
        yield with_mark(wanted, f"{_mark(task)}-{number}")


def _why(error: Exception) -> str:
    long = why_too_long(str(getattr(error, "filename2", "") or getattr(error, "filename", "")))
    return long or str(getattr(error, "strerror", None) or error)
