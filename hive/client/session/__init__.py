"""A connection to a hive, and jobs sent and read over it. The API and the command both use it."""
