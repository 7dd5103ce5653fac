"""Sets up logging in a pool's worker as the client's `describe_logging` has described it."""

import logging
import sys
from collections.abc import Callable
from typing import Any

_STREAMS = ("stdout", "stderr")
_GENERAL_FORMAT = {"fmt": logging.BASIC_FORMAT}


class _ProgramHandler(logging.Handler):
    """Prints on one of the worker's standard streams what the program's handler would have."""

    def __init__(
        self, logger: logging.Logger, stream: str | None, notify: Callable[[], None] | None
    ) -> None:
        super().__init__()
        self._logger = logger
        self._stream = stream
        self._notify = notify

    def emit(self, record: logging.LogRecord) -> None:
        if self._added_by_an_import():
            return
        try:
            if self._notify is not None:
                notify, self._notify = self._notify, None
                notify()
            if self._stream is not None:
                getattr(sys, self._stream).write(f"{self.format(record)}\n")
        except Exception:
            self.handleError(record)

    def _added_by_an_import(self) -> bool:
        """A library that adds a handler to its logger when imported has done so here as well."""
        return self._logger is not logging.root and any(
            not isinstance(each, _ProgramHandler | logging.NullHandler)
            for each in self._logger.handlers
        )


def add_handlers(described: Any, notify: Callable[[str], None]) -> None:
    for name, _, _, _, handlers, filtered in described[1]:
        logger = logging.getLogger(name)
        check = _warn_of_filters(logger, notify) if filtered else None
        prints = any(destination in _STREAMS for destination, _, _ in handlers)
        for destination, level, format in handlers:
            # Records that would go only to a file or a socket of the program's are printed.
            stream = destination if destination in _STREAMS else None if prints else "stderr"
            prints = True
            lacking = destination if stream != destination else format
            say = _notice_about(lacking, notify) if isinstance(lacking, str) else None
            handler = _ProgramHandler(logger, stream, say)
            handler.setLevel(level)
            if check:
                handler.addFilter(check)
            arguments: Any = _GENERAL_FORMAT if isinstance(format, str) else format
            handler.setFormatter(logging.Formatter(**arguments))
            logger.addHandler(handler)


def _warn_of_filters(
    logger: logging.Logger, notify: Callable[[str], None]
) -> Callable[[logging.LogRecord], bool]:
    """At its first record, unless an import has given the logger its filters here too."""
    said = False

    def check(record: logging.LogRecord) -> bool:
        nonlocal said
        if not said and logger.filters == [check]:
            said = True
            notify(
                "The program's filters for logging do not travel to the pool's workers, so more "
                "records may be printed. To give them filters, add those in an initializer."
            )
        return True

    logger.addFilter(check)
    return check


def _notice_about(class_name: str, notify: Callable[[str], None]) -> Callable[[], None]:
    return lambda: notify(
        f"The program's {class_name} for logging does not travel to the pool's workers, so their "
        "log records are only printed. To give them one, set it up in an initializer."
    )


def set_levels(described: Any) -> None:
    disabled_up_to, loggers = described
    for name, level, propagate, disabled, *_ in loggers:
        logger = logging.getLogger(name)
        logger.setLevel(level)
        logger.propagate, logger.disabled = propagate, disabled
    logging.disable(disabled_up_to)
