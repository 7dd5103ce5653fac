"""The variable by which a runner's processes are known."""

MARK = "HIVE_RUNNER"
"""Set for each runner. Its descendants inherit it, so they can be found even as daemons."""
