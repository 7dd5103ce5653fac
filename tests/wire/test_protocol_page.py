import re
from pathlib import Path

from hive.wire import checkpoints, figures, messages, records, tasks

PAGE = (Path(__file__).parents[2] / "docs" / "protocol.md").read_text()


def shapes():
    declared = [
        value
        for module in (checkpoints, figures, messages, records, tasks)
        for value in vars(module).values()
    ]
    classes = [s for s in declared if isinstance(s, type)]
    return [s for s in classes if getattr(s, "__struct_fields__", None) or s is records.Tuples]


def test_the_protocol_page_gives_every_field_of_every_message_in_order():
    described = {
        (name, *re.findall(r"`(\w+)[^`]*`", re.sub(r"\([^)]*\)", "", fields)))
        for name, fields in re.findall(r"^\| `(\w+)` \| ([^|]*)\|", PAGE, re.MULTILINE)
    }
    declared = {(s.__struct_config__.tag or s.__name__, *s.__struct_fields__) for s in shapes()}
    assert described == declared
