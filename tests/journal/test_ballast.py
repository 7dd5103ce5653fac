import errno
import os

from hive.journal.ballast import DiskReserve


def test_space_is_held_where_the_file_system_cannot_allocate(tmp_path, monkeypatch):
    def unsupported(*args):
        raise OSError(errno.EOPNOTSUPP, "Operation not supported")

    monkeypatch.setattr(os, "posix_fallocate", unsupported, raising=False)
    ballast = DiskReserve(tmp_path / "ballast", 5000)
    assert ballast.take() and ballast.take()
    assert (tmp_path / "ballast").stat().st_size == 5000
    ballast.release()
    assert os.listdir(tmp_path) == []
