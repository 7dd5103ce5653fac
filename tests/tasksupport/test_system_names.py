"""What `os` offers is pickled by names that every system has."""

import os
import pickle
import sys

import pytest

from tasksupport._pickling import CannotTravel, dump_by_value


@pytest.mark.parametrize("value", [os.getpid, os.stat, os.path, os.path.join, os.path.normpath])
def test_no_pickle_names_one_systems_module(value):
    data, _ = dump_by_value(value)
    assert b"posix" not in data
    assert pickle.loads(data) is value


def test_a_program_that_asked_for_posixpath_gets_it(monkeypatch):
    monkeypatch.setattr(sys.modules["__main__"], "posixpath", os.path, raising=False)
    assert b"posixpath" in dump_by_value(os.path)[0]


def test_a_function_that_this_system_lacks_is_named(monkeypatch):
    data, _ = dump_by_value(os.getuid)
    monkeypatch.delattr(os, "getuid")
    with pytest.raises(CannotTravel, match=r"os\.getuid does not exist.*--needs os=linux"):
        pickle.loads(data)
