import re
import shlex
from itertools import islice

import pytest

from hive.errors import InputError
from hive.inputs import Grid


def values(option):
    return [item["x"] for item in Grid([option])]


def test_the_last_name_changes_fastest():
    grid = Grid(["lr=0.1,0.01", "seed=0:2"])
    assert (grid.count, grid.names) == (4, ("lr", "seed"))
    assert [list(item.items()) for item in grid] == [
        [("lr", lr), ("seed", seed)] for lr in ("0.1", "0.01") for seed in "01"
    ]


@pytest.mark.parametrize(
    ("option", "expected"),
    [
        ("x=-2:1", ["-2", "-1", "0"]),
        ("x=007, 1e-3 ,a b", ["007", "1e-3", "a b"]),
        ("x=9:30,10:15", ["9:30", "10:15"]),
        ("x=10:00", ["10:00"]),
        ("x=12:30:00", ["12:30:00"]),
        ("x=http://h:80/?a=1", ["http://h:80/?a=1"]),
        ("x=10.0.0.1:80", ["10.0.0.1:80"]),
        ("x=cuda:0,cuda:1", ["cuda:0", "cuda:1"]),
        ('x="64,64", "","0:3",5" nail,"a ""b"""', ["64,64", "", "0:3", '5" nail', 'a "b"']),
    ],
)
def test_values_stay_as_typed(option, expected):
    assert values(option) == expected
    assert Grid([option]).notices == []


@pytest.mark.parametrize("text", ["0:3,10", "00:10", "0:50:10"])
def test_what_could_be_meant_as_a_range_gets_a_notice(text):
    assert values(f"x={text}") == text.split(",")
    [notice] = Grid([f"x={text}"]).notices
    assert "read as one value" in notice


@pytest.mark.parametrize("text", ["16:9", "5:5", "0:10:2", "0.1:0.5", "001:100"])
def test_a_range_that_cannot_be_is_refused_with_a_way_to_keep_it_as_a_value(text):
    with pytest.raises(InputError) as refusal:
        Grid([f"x={text}"])
    [advised] = shlex.split(re.search("write --grid (.*)", str(refusal.value))[1])
    assert values(advised) == [text]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["lr"], "takes NAME="),
        (["=1"], "takes NAME="),
        (["lr="], "takes NAME="),
        (["lr=0.1,"], "empty value"),
        (['lr="a"b'], "does not end at a comma"),
        (["a=1", "a=2"], "'a' twice"),
        (["a=0:10000000", "b=0:10000000"], "over 1,000,000,000,000 items"),
    ],
)
def test_a_mistake_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        Grid(options)


def test_a_huge_grid_is_never_built():
    grid = Grid(["a=0:500000000000", "b=x,y"])
    assert grid.count == 10**12
    assert list(islice(grid, 2, 3)) == [{"a": "1", "b": "x"}]
