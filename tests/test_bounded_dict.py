from hive.bounded_dict import BoundedDict


def test_every_way_of_adding_drops_the_entry_that_was_set_longest_ago():
    table = BoundedDict(2)
    table.update(a=1, b=2, c=3)
    assert list(table) == ["b", "c"]
    table["b"] = 4
    table.setdefault("c", 5)
    table.setdefault("d", 6)
    assert list(table.items()) == [("b", 4), ("d", 6)]
