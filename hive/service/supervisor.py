"""The program that runs a node and restarts it, where the system only starts it once."""

import os
import signal
import time

from hive.service.folder import ServiceFolder
from hive.service.inside import POLL_SECONDS, own_folder
from hive.system.service import start_node
from hive.system.service_manager import RESTART_SECONDS

LONGEST_PAUSE = 300.0
"""The pause doubles up to this while the node keeps failing."""


def supervise(folder: ServiceFolder) -> None:
    """Returns when the node exits with 0, as a drained one does, or is asked to stop."""
    settings = folder.settings()
    if settings is None or not folder.claim(folder.supervisor_file):
        return
    signals: list[int] = []
    signal.signal(signal.SIGTERM, lambda number, _: signals.append(number))

    def pass_on_stop() -> bool:
        if signals:
            folder.request_stop()
        return folder.stop_request.exists()

    inherited = {name: value for name, value in os.environ.items() if name[:5] != "HIVE_"}
    pause: float = RESTART_SECONDS
    while not pass_on_stop():
        started = time.monotonic()
        with folder.log.open("ab") as log:
            node = start_node(folder.launch(settings).node, inherited | settings.variables, log)
        while (code := node.poll()) is None:
            pass_on_stop()
            time.sleep(POLL_SECONDS)
        if code == 0 or pass_on_stop():
            return
        if time.monotonic() - started > LONGEST_PAUSE:
            pause = RESTART_SECONDS
        folder.write_log(f"the {settings.role} ended with code {code}: next start in {pause:g} s")
        again = time.monotonic() + pause
        while time.monotonic() < again and not pass_on_stop():
            time.sleep(POLL_SECONDS)
        pause = min(2 * pause, LONGEST_PAUSE)


if __name__ == "__main__" and (own := own_folder()):
    supervise(own)
