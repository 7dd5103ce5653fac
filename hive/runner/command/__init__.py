"""Runs a task of the command form: a program, a line for the shell, or `python` and its words.

The client reads the command and writes a `plan` (see `hive.command`). `start` fills an item into
it, and hands the words to `warm_python` or to `program`.
"""
