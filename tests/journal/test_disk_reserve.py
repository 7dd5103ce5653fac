import errno
import os

from hive.journal.disk_reserve import DiskReserve


def test_space_is_held_where_the_file_system_cannot_allocate(tmp_path, monkeypatch):
    def unsupported(*args):
        raise OSError(errno.EOPNOTSUPP, "Operation not supported")

    monkeypatch.setattr(os, "posix_fallocate", unsupported, raising=False)
    reserve = DiskReserve(tmp_path / "reserve", 5000)
    assert reserve.take() and reserve.take()
    assert (tmp_path / "reserve").stat().st_size == 5000
    reserve.release()
    assert os.listdir(tmp_path) == []
