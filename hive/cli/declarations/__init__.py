"""Each command's name, arguments and help.

A command imports the rest of Hive only when it runs, so that `--help` and shell completion stay
quick.
"""
