"""The bounds that more than one part of Hive relies on. docs/limits.md lists them for users."""

KIB = 1024
MIB = 1024 * KIB
GIB = 1024 * MIB

FRAME_BYTES = 16 * MIB
BATCH_BYTES = 1 * MIB
"""A sender cuts a batch once it weighs this much, which keeps every frame far below the cap."""
BATCH_TASKS = 2048
"""In one message, so that its receiver deals with it in a few milliseconds."""
DIGEST_BYTES = 70
"""What a blob's name adds to a message: 64 characters and their framing."""
CREDIT_BYTES = 256 * KIB
"""The reader of a stream of records says so each time it has dealt with this much."""
BLOB_BYTES = 4 * GIB
TASK_OUTPUT_BYTES = 64 * MIB
JOB_ITEMS = 10**12
JOBS = 10_000
"""Jobs that one overlord holds. The oldest finished ones make room for new ones."""
FORGOTTEN_JOBS = 10 * JOBS
"""Ids that an overlord keeps, so that a holder that was away does not bring such a job back."""
KILLS = 3
"""A task fails once it has taken down this many runners, or this many drones."""
LARGE_VALUE_BYTES = 1 * MIB
"""A blob of this size goes straight to its reader. For a smaller one that would save little."""
LINK_BYTES_PER_SECOND = 25_000_000
"""The speed of a slow LAN, for deciding whether to move a value, wait, or make it again."""
