"""The program that runs a node and restarts it, where the system only starts it once."""

import signal
import subprocess
import time
from collections.abc import Callable

from hive.service.folder import ServiceFolder, ServiceSettings
from hive.service.inside import POLL_SECONDS, own_folder
from hive.system.service import CREATION_FLAGS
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

    pause: float = RESTART_SECONDS
    while not pass_on_stop():
        started = time.monotonic()
        failure = _run_node(folder, settings, pass_on_stop)
        if not failure or pass_on_stop():
            return
        if time.monotonic() - started > LONGEST_PAUSE:
            pause = RESTART_SECONDS
        folder.write_log(f"the {settings.role} {failure}: next start in {pause:g} s")
        again = time.monotonic() + pause
        while time.monotonic() < again and not pass_on_stop():
            time.sleep(POLL_SECONDS)
        pause = min(2 * pause, LONGEST_PAUSE)


def _run_node(
    folder: ServiceFolder, settings: ServiceSettings, meanwhile: Callable[[], object]
) -> str:
    """Says how it failed. Empty if it exited with 0."""
    try:
        with folder.log.open("ab") as log:
            node = subprocess.Popen(
                folder.launch(settings).node,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=settings.environment(),
                creationflags=CREATION_FLAGS,
            )
    except OSError as error:  # as while memory is short, or a network disk is not mounted yet
        return f"cannot be started ({error})"
    while (code := node.poll()) is None:
        meanwhile()
        time.sleep(POLL_SECONDS)
    return f"ended with code {code}" if code else ""


if __name__ == "__main__" and (own := own_folder()):
    supervise(own)
