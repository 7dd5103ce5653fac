"""Refuses dask's disk shuffle, which would silently lose rows on a hive.

That shuffle has its tasks append to files in one temporary folder, through the library partd. On
several machines each has a folder of its own, and partd reads a missing file as an empty one.
"""

import pickle
import sys

from hive.wire.records import Item
from tasksupport import CannotTravel

_PARTD_FILE = pickle.SHORT_BINUNICODE + b"\x0apartd.file"
"""How a pickle names the module of partd's folder. The tasks that read the folder carry nothing
large, so their pickles are in the item itself and not in a blob."""


def refuse_disk_shuffle(item: Item) -> None:
    if "dask" in sys.modules and _PARTD_FILE in item.args:
        raise CannotTravel(
            "dask's disk shuffle needs one folder that lasts and that every task sees. "
            "Call dask.config.set({'dataframe.shuffle.method': 'tasks'}) before you build the "
            "bag or dataframe, or give a bag's groupby shuffle='tasks'."
        )
