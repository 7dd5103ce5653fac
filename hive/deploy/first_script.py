"""The shell script that finds a Python on a host, and has it wait for the agent."""

import shlex
import sys

from hive.deploy.agent import MARK, RELEASES

NO_PYTHON = "no Python:"
_NEWEST_MINOR = 19
"""A later one is still found as `python3`."""
_FOLDERS = (
    '"$HOME"/.local/bin',
    "/usr/local/bin",
    "/opt/homebrew/bin",
    "/opt/conda/bin",
    '"$HOME"/mini*3/bin',
    '"$HOME"/anaconda3/bin',
    '"$HOME"/.pyenv/versions/*/bin',
    '"$HOME"/.local/share/uv/python/*/bin',
)
"""Where Pythons are installed, and which the PATH of an ssh command often lacks."""
_EXAMINE = """
import os, sys
found = sys.executable + " is " + sys.version.split()[0]
if sys.version_info >= (3, 11):
    try:
        import ctypes, sqlite3, ssl, venv, zlib
        found = "=" + os.path.realpath(sys.executable)
    except ImportError as error:
        found += " but lacks the module " + str(error.name)
sys.stdout.write(found)
"""
"""Python 2 can run it too."""
_WAIT = f"""
import sys
print('\\n{MARK}{{"value": null}}', flush=True)
exec(sys.stdin.buffer.read(int(sys.stdin.buffer.readline())))
"""
_SCRIPT = """{{
seen=
for python in {candidates}; do
    found=$("$python" -E -c {examine} </dev/null 2>/dev/null) || continue
    case $found in =*) exec "${{found#=}}" -I -c {wait} ;; esac
    case $seen in *"$found"*) ;; *) seen="$seen, $found" ;; esac
done
printf '\\n%s\\n' "{no_python}${{seen#,}}" >&2
exit 1
}}
"""


def first_script(python: str | None) -> bytes:
    """It goes to `sh` on stdin, so the login shell has no quoting to understand.

    Unless `python` names one, it prefers the one that was used before, and then this Python's
    version, which this machine's compiled packages fit.
    """
    if python is None:
        minors = dict.fromkeys([sys.version_info.minor, "", *range(_NEWEST_MINOR, 10, -1)])
        own, *others = (f"python3.{minor}".rstrip(".") for minor in minors)
        candidates = [f'"$HOME"/{RELEASES}/*/bin/python', own, *others, "python"]
        candidates += [f"{folder}/{name}" for name in (own, "python3") for folder in _FOLDERS]
    elif python.startswith("~/"):
        candidates = [f'"$HOME"/{shlex.quote(python[2:])}']
    else:
        candidates = [shlex.quote(python)]
    script = _SCRIPT.format(
        candidates=" ".join(candidates),
        examine=shlex.quote(_EXAMINE),
        wait=shlex.quote(_WAIT),
        no_python=NO_PYTHON,
    )
    return script.encode(errors="surrogateescape")
