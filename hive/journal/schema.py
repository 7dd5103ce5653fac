"""The journal's tables, and the steps from each version of them to the next."""

import sqlite3
from contextlib import closing

APPLICATION_ID = int.from_bytes(b"HIVE")

MIGRATIONS = [
    # Entry n takes a journal from version n to n + 1. A released entry is never edited.
    """
    CREATE TABLE clock (seconds REAL NOT NULL);
    INSERT INTO clock VALUES (0);

    -- A forgotten job loses its name at once, and its rows little by little.
    CREATE TABLE jobs (
        id INTEGER PRIMARY KEY,
        name TEXT UNIQUE,
        touched REAL NOT NULL,
        records INTEGER NOT NULL,
        widest INTEGER NOT NULL
    );

    -- The body comes last, so that reading the rest does not walk through it.
    CREATE TABLE records (
        position INTEGER PRIMARY KEY,
        job INTEGER NOT NULL,
        origin BLOB NOT NULL,
        number INTEGER NOT NULL,
        start INTEGER,
        stop INTEGER,
        head_sum INTEGER NOT NULL,
        body_sum INTEGER NOT NULL,
        head BLOB NOT NULL,
        body BLOB NOT NULL,
        UNIQUE (job, origin, number)
    );
    CREATE INDEX records_in_order ON records (job, position);
    CREATE INDEX records_of_items ON records (job, start) WHERE start IS NOT NULL;

    CREATE TABLE subtasks (
        job INTEGER, hash INTEGER, position INTEGER, PRIMARY KEY (job, hash, position)
    ) WITHOUT ROWID;
    CREATE TABLE blobs (job INTEGER, digest TEXT, PRIMARY KEY (job, digest)) WITHOUT ROWID;
    CREATE TABLE forgotten (id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE);
    """,
    # Records may now be of more kinds too. The new number has an older release refuse the file,
    # where it would otherwise set it aside as damaged.
    """
    CREATE TABLE checkpoints (
        job INTEGER NOT NULL,
        task BLOB NOT NULL,
        checksum INTEGER NOT NULL,
        packed BLOB NOT NULL,
        UNIQUE (job, task)
    )
    """,
]


def migrate(database: sqlite3.Connection, version: int) -> None:
    for number, script in enumerate(MIGRATIONS[version:], version + 1):
        database.executescript(
            f"BEGIN; {script}; PRAGMA application_id = {APPLICATION_ID};"
            f"PRAGMA user_version = {number}; COMMIT;"
        )
        # An older release looks for the version in the main file, so as to leave it untouched.
        database.execute("PRAGMA wal_checkpoint(TRUNCATE)")


def is_complete(database: sqlite3.Connection) -> bool:
    """Whether it has every table and column of the current version."""
    query = "SELECT t.name, c.name FROM sqlite_master t, pragma_table_info(t.name) c"
    with closing(sqlite3.connect(":memory:")) as model:
        model.executescript(";".join(MIGRATIONS))
        return set(model.execute(query)) <= set(database.execute(query))
