"""The ways to start a node as a service on this system, and where services keep their files.

- `managers()` are those ways, best first.
- `services_folder()` has a folder for each machine that shares this home folder.
- `machine_name()` is the name of this machine's.
"""

import subprocess
import sys

if sys.platform == "win32":
    from hive.system.windows.service import machine_name, managers, services_folder
elif sys.platform == "darwin":
    from hive.system.macos.service import machine_name, managers, services_folder
else:
    from hive.system.linux.service import machine_name, managers, services_folder

CREATION_FLAGS = getattr(subprocess, "CREATE_NO_WINDOW", 0)
"""For a supervisor's child, which on Windows would otherwise open a window."""

__all__ = ["CREATION_FLAGS", "machine_name", "managers", "services_folder"]
