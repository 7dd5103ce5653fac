"""The folders that released versions of Hive wrote."""

from pathlib import Path

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/jobs.json"))
assert RELEASES, "with no release to compare with, every test here would be skipped"
