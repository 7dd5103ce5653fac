"""Reads what follows `hive run`, `map` or `submit`, and prepares a job of the command form.

`forms` tells a script from a command. `template` finds a command's placeholders, with the help of
`placeholders` and `shell`. `named_files` finds what must travel with each item, and `stdin` what
the command reads. `hive.runner.command` is the side that runs it.
"""
