import io
import os
import random

import pytest

from hive.runner.checkpoints import layout
from hive.runner.checkpoints.slots import SlotReader, SlotWriter
from tasksupport._blobs import BlobFolder


def newest(folder):
    store = BlobFolder(folder / "blobs")
    made = SlotReader(str(folder), 1).take(store, lambda: None)
    with store.open(made.blob) if made.blob else io.BytesIO(made.data) as file:
        return made, layout.unpack(file, str(folder / "to" / "cwd"), str(folder / "to"))


def test_a_write_that_stops_at_any_byte_leaves_the_checkpoint_before(tmp_path):
    writer = SlotWriter(str(tmp_path), 1)
    slot = tmp_path / "checkpoints" / "1.a"
    writer.write_whole(1, layout.body_of_value(b"the oldest value"))
    writer.write_whole(2, layout.body_of_value(b"second"))
    old = slot.read_bytes()
    writer.write_whole(3, layout.body_of_value(b"and the very newest value"))
    new = slot.read_bytes()
    for cut in range(len(new) + 1):
        slot.write_bytes(new[:cut] + old[cut:])
        expected = (3, b"and the very newest value") if cut == len(new) else (2, b"second")
        assert newest(tmp_path)[1][:2] == expected
    writer.remove()


def test_failed_writes_never_reach_the_slot_that_is_whole(tmp_path):
    def broken(write):
        write(b"x" * 100)
        raise layout.FileChanged

    writer = SlotWriter(str(tmp_path), 1)
    writer.write_whole(1, layout.body_of_value(b"kept"))
    for count in (2, 3):
        with pytest.raises(layout.FileChanged):
            writer.write_parts(count, broken)
    assert newest(tmp_path)[1].value == b"kept"
    writer.remove()


def test_files_come_back_as_they_were_and_equal_content_is_no_advance(tmp_path):
    source, target = tmp_path / "from" / "cwd", tmp_path / "to" / "cwd"
    contents = {"é 1/large": random.Random(1).randbytes(3_000_000), "empty": b"", "../up": b"1"}
    for name, content in contents.items():
        (source / name).parent.mkdir(parents=True, exist_ok=True)
        (source / name).write_bytes(content)
    (source / "empty").chmod(0o700)
    os.utime(source / "empty", (1000, 1000))
    (source / "latest").symlink_to("empty")
    (source / "folder").mkdir()
    target.mkdir(parents=True)
    (target / "deleted").touch()

    def fill(write):
        layout.write_value(write, b"value")
        notes = {
            name: layout.write_file(write, name, source / name, os.lstat(source / name), None)
            for name in (*contents, "latest", "folder")
        }
        layout.write_file(write, "deleted", "", None, None)
        layout.end_files(write)
        return layout.Notes(files={name: note for name, note in notes.items() if note}).packed()

    writer, made = SlotWriter(str(tmp_path), 1), []
    for count in (1, 2):
        writer.write_parts(count, fill)
        made.append(newest(tmp_path)[0])
    writer.remove()
    assert made[0].content == made[1].content
    assert made[0].blob != made[1].blob
    assert {name: (target / name).read_bytes() for name in contents} == contents
    status = (target / "empty").stat()
    assert (status.st_mode & 0o777, status.st_mtime) == (0o700, 1000)
    assert os.readlink(target / "latest") == "empty"
    assert sorted(os.listdir(target)) == ["empty", "folder", "latest", "é 1"]
