"""The readers behind `hive map`. Each turns what the user names into one item per task."""

from hive.inputs.arguments import parse_range, read_files
from hive.inputs.grid import Grid
from hive.inputs.items import InputItems
from hive.inputs.json_values import read_json, read_jsonl
from hive.inputs.lines import read_lines
from hive.inputs.table import read_csv
from hive.inputs.table_options import TableOptions

__all__ = [
    "Grid",
    "InputItems",
    "TableOptions",
    "parse_range",
    "read_csv",
    "read_files",
    "read_json",
    "read_jsonl",
    "read_lines",
]
