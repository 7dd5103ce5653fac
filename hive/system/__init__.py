"""All that differs between Linux, macOS and Windows.

Each module here is the interface to one topic, and picks its implementation from a subpackage:
`linux`, `macos` or `windows`; `posix` for what Linux and macOS share; or `by_psutil` for what macOS
and Windows do.

Runners load this package under another name, so what they use imports by relative paths, and
only from the standard library.
"""
