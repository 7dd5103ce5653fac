"""What is new in later versions of Python, and values that cross between versions.

`scripts/test-pythons` names the other interpreters in OTHER_PYTHONS.
"""

import os
import pickle
import subprocess
import sys

import pytest

from tasksupport._values import BlobFolder, dump

PYTHONS = list(filter(None, os.environ.get("OTHER_PYTHONS", "").split(os.pathsep)))
PRELUDE = """
import sys
from tasksupport._values import BlobFolder, CannotTravel, dump, load
def send(value): sys.stdout.buffer.write(dump(value, BlobFolder("."))[0])
def receive(): return load(sys.stdin.buffer.read(), BlobFolder("."))
"""


def run(python, source, input=b""):
    done = subprocess.run([python, "-c", PRELUDE + source], input=input, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout


def test_a_path_is_pickled_under_its_public_name(tmp_path):
    data = dump(tmp_path, BlobFolder(tmp_path))[0]
    assert b"_local" not in data and pickle.loads(data) == tmp_path


@pytest.mark.parametrize("other", PYTHONS or [sys.executable])
def test_paths_and_fields_cross_and_no_inherited_method_stands_in(other):
    sender = """
import dataclasses, enum, pathlib, textwrap, typing
class Color(enum.Enum): RED = 1
class Pair(typing.NamedTuple): left: int
@dataclasses.dataclass
class Job(textwrap.TextWrapper):
    path: pathlib.Path
    more: tuple
    def fill(self, text): return "own"
send(Job(pathlib.Path("/a/b"), (Color.RED, Pair(1))))
"""
    receiver = """
import pathlib
job = receive()
assert job.path == pathlib.Path("/a/b") and job == job
assert repr(job) == "Job(path=PosixPath('/a/b'), more=(<Color.RED: 1>, Pair(left=1)))"
try: print(job.fill(""))
except CannotTravel as error: print(error)
"""
    said = run(other, receiver, run(sys.executable, sender))
    assert said == b"own\n" or (b"Job.fill is missing" in said and b"compiled by" in said)


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are deferred from 3.14")
def test_annotations_may_name_what_does_not_exist():
    sender = """
import dataclasses, functools, typing
@dataclasses.dataclass
class Node:
    value: int
    next: Node | Absent = None
    def double(self, hint: list[Absent] = ()) -> Absent: return 2 * self.value
class Row(typing.TypedDict): name: Absent
class Pair(typing.NamedTuple): left: Absent
type Nodes = list[Node]
@functools.cache
def first[T](nodes: Nodes, default: T = None) -> Absent: return nodes[0]
send((Node(2), first, Row, Pair(1)))
"""
    receiver = """
node, first, Row, pair = receive()
print(node.double(), first((5,)), type(node)(3), list(type(node).__annotations__))
print(Row(name=1), pair)
"""
    said = run(sys.executable, receiver, run(sys.executable, sender))
    assert said == b"4 5 Node(value=3, next=None) ['value', 'next']\n{'name': 1} Pair(left=1)\n"


@pytest.mark.skipif(sys.version_info < (3, 15), reason="lazy imports are new in 3.15")
def test_a_function_may_use_lazy_imports():
    sender = """
lazy import xml.dom.minidom
lazy from json import dumps
send(lambda: dumps(xml.dom.minidom.parseString("<a/>").firstChild.tagName))
"""
    assert run(sys.executable, "print(receive()())", run(sys.executable, sender)) == b'"a"\n'
