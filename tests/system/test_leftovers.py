"""What must not stay behind: a task's processes and inotify's watches."""

import os
import subprocess
from unittest import mock

import pytest

from hive.system.linux.folder_watch import InotifyWatch
from hive.system.posix.process_tree import SessionTree


def test_a_process_is_found_under_the_id_of_one_that_was_older_than_its_runner():
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE, start_new_session=True) as process:
        tree = SessionTree("no such mark", older={process.pid})
        tree.adopt(process.pid)
        with mock.patch("hive.system.posix.process_tree.all_processes", frozenset):
            assert tree.pids() == set()  # The older process has ended.
        assert tree.pids() == {process.pid}


def test_a_watch_that_gets_no_more_folders_gives_back_those_that_it_has(tmp_path):
    watch = InotifyWatch()
    watch.watch(str(tmp_path))
    watch._libc = mock.Mock(inotify_add_watch=lambda *_: -1)
    watch.watch(str(tmp_path.parent))
    with pytest.raises(OSError, match="Bad file descriptor"):
        os.fstat(watch._fd)
    assert watch.may_have_changed() and watch.take() is None
