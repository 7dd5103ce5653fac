"""Turns the value of `CurrentTask.checkpoint` into bytes, at once and without touching the disk."""

import io
import pickle

from tasksupport._blobs import check_size
from tasksupport._pickling import ATOMS, PROTOCOL, Dumped, Pickler


def dump_checkpoint(value: object) -> Dumped:
    parts = value if isinstance(value, tuple) and type(value) is tuple else (value,)
    blobs: tuple[str, ...]
    if ATOMS.issuperset(map(type, parts)):
        data, blobs = pickle.dumps(value, PROTOCOL), ()
    else:
        file = io.BytesIO()
        pickler = Pickler(file, PROTOCOL)
        pickler.write_value(value)
        data, blobs = file.getvalue(), tuple(pickler.blobs)
    check_size(len(data))
    return data, blobs
