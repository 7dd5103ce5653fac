"""Fills the terminal with a view of the hive, for `hive top` and `hive status --watch`."""

import time
from collections.abc import Callable

REFRESH_SECONDS = 1.0
"""Drones report their load twice a second, so much sooner would show nothing new."""


def show_live(view: Callable[[], str]) -> None:
    """Redraws it until Ctrl-C. `view` raises TimeoutError if the hive does not answer."""
    from rich.live import Live
    from rich.text import Text

    with Live(screen=True, auto_refresh=False) as live:
        while True:
            try:
                text = view()
            except TimeoutError:
                text = "No overlord is within reach. Waiting for one…"
            live.update(Text(text, no_wrap=True, overflow="ellipsis"), refresh=True)
            time.sleep(REFRESH_SECONDS)
