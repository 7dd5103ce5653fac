"""All that differs between Linux, macOS and Windows.

Each module here is the interface to one topic, and picks its implementation from a subpackage:
`posix` for what Linux and macOS share, `linux`, `macos` or `windows`.

Runners load this package under another name, so what they use imports by relative paths, and
only from the standard library.
"""
