"""What a node does differently when it runs as a service."""

import os
import shutil
import signal
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

from hive.limits import MIB
from hive.net.interfaces import bound_address, interfaces, not_here
from hive.service.folder import CHECK_OPTION, SERVICE_OPTION, ServiceFolder, ServiceProcess
from hive.settings import Network

LOG_BYTES = 8 * MIB
"""A larger log is moved to `log.old`."""
POLL_SECONDS = 0.25
CHECKED = "the flags are good"


def own_folder() -> ServiceFolder | None:
    path = sys._xoptions.get(SERVICE_OPTION)
    return ServiceFolder(Path(path)) if isinstance(path, str) else None


def enter_service(network: Network) -> None:
    """A node calls it once its flags are checked, and before it changes anything."""
    if CHECK_OPTION in sys._xoptions:
        address = network.bind and bound_address(network.bind)
        if address and ":" not in address and not interfaces(address):
            raise not_here(str(network.bind))
        print(CHECKED)
        sys.exit(0)
    if folder := own_folder():
        if not folder.claim(folder.node_file):
            sys.exit(0)  # launchd, for one, starts an agent in each of a user's sessions
        threading.Thread(target=_watch, args=(folder,), name="service", daemon=True).start()


def note_started(name: str, address: str = "") -> None:
    if folder := own_folder():
        folder.write(folder.node_file, ServiceProcess(os.getpid(), True, name, address))


def _watch(folder: ServiceFolder) -> None:
    while not os.path.exists(folder.stop_request):
        with suppress(OSError):  # a full disk must not keep the node from stopping
            _trim_log(folder)
        time.sleep(POLL_SECONDS)
    signal.raise_signal(signal.SIGTERM)


def _trim_log(folder: ServiceFolder) -> None:
    """It is copied, since the supervisor has it open too."""
    if os.fstat(2).st_size > LOG_BYTES:
        try:
            shutil.copyfile(folder.log, folder.log.with_suffix(".old"))
        finally:
            os.ftruncate(2, 0)
            os.lseek(2, 0, os.SEEK_SET)
