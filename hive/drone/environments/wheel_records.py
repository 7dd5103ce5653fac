"""Compares installed files with the hashes that their wheels list in RECORD."""

import base64
import csv
import hashlib
from pathlib import Path

from hive.system.launchers import SITE_PACKAGES


def match_their_records(environment: Path) -> bool:
    """False if a file differs, or if a package's own METADATA is not listed to begin with."""
    try:
        return all(map(_matches, environment.glob(f"{SITE_PACKAGES}/*.dist-info")))
    except (OSError, ValueError, csv.Error):
        return False


def _matches(dist_info: Path) -> bool:
    with (dist_info / "RECORD").open(encoding="utf-8", newline="") as record:
        listed = {row[0]: row[1] for row in csv.reader(record) if len(row) > 1 and row[1]}
    for name, entry in listed.items():
        algorithm, _, expected = entry.partition("=")
        with (dist_info.parent / name).open("rb") as file:
            digest = hashlib.file_digest(file, algorithm).digest()
        if base64.urlsafe_b64encode(digest).decode().rstrip("=") != expected.rstrip("="):
            return False
    return f"{dist_info.name}/METADATA" in listed
