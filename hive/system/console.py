"""This process's standard streams. What Hive writes to them is UTF-8 on every system."""

import sys

if sys.platform == "win32":
    from .windows import console as _console
else:
    from .posix import console as _console

NO_INPUT = _console.NO_INPUT
"""What a user adds to a command line to give the command no input."""
SHELL_EXPANDS_WILDCARDS = sys.platform != "win32"

has_input = _console.has_input
is_null_device = _console.is_null_device
is_pipe_from_program = _console.is_pipe_from_program
is_readable = _console.is_readable
is_terminal = _console.is_terminal
prepare_streams = _console.prepare_streams
quote_word = _console.quote_word
write = _console.write
