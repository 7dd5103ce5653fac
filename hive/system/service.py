"""The ways to start a node as a service on this system, and where services keep their files.

- `managers()` are those ways, best first.
- `services_folder()` has a folder for each machine that shares this home folder.
- `machine_name()` is the name of this machine's.
- `start_node(command, variables, log)` starts a supervisor's child.
"""

import sys

if sys.platform == "win32":
    from hive.system.windows.service import machine_name, managers, services_folder, start_node
elif sys.platform == "darwin":
    from hive.system.macos.service import machine_name, managers, services_folder
    from hive.system.posix.service import start_node
else:
    from hive.system.linux.service import machine_name, managers, services_folder
    from hive.system.posix.service import start_node

__all__ = ["machine_name", "managers", "services_folder", "start_node"]
