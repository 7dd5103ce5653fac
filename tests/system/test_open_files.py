import os

import pytest

from hive.system import open_files
from hive.system.by_psutil import open_files as open_files_by_psutil


@pytest.mark.parametrize("system", [open_files, open_files_by_psutil])
def test_a_file_is_being_written_only_until_it_is_closed(system, tmp_path):
    paths = [str(tmp_path / name) for name in ("open", "closed")]
    open(paths[1], "w").close()
    with open(paths[0], "w"):
        assert system.being_written(paths, [os.getpid()]) == {paths[0]}
        assert system.being_written(paths, [os.getppid(), 2**22 + 1]) == set()
    assert system.being_written(paths, [os.getpid()]) == set()
