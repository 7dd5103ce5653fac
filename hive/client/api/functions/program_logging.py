"""Describes how the program has set up logging, for `hive.runner.pool_logging` to repeat."""

import logging
import sys
from typing import Any


def describe_logging() -> tuple[int, list[tuple[Any, ...]]]:
    """The level of `logging.disable`, and the loggers that have been configured. All plain data."""
    named = list(logging.root.manager.loggerDict.values())
    loggers = [logging.root, *(each for each in named if isinstance(each, logging.Logger))]
    described = []
    for logger in loggers:
        name, default = ("", logging.WARNING) if logger is logging.root else (logger.name, 0)
        own = [each for each in logger.handlers if not isinstance(each, logging.NullHandler)]
        filtered = any(each.filters for each in (logger, *own))
        if logger.level != default or own or not logger.propagate or logger.disabled or filtered:
            handlers = [(_destination(each), each.level, _format(each.formatter)) for each in own]
            settings = logger.level, logger.propagate, logger.disabled
            described.append((name, *settings, handlers, filtered))
    return logging.root.manager.disable, described


def _destination(handler: logging.Handler) -> str:
    """Either "stdout" or "stderr", or else the name of its class."""
    stream = getattr(handler, "stream", None)
    for name in ("stderr", "stdout"):
        if stream is not None and stream in (getattr(sys, name), getattr(sys, f"__{name}__")):
            return name
    return type(handler).__name__


def _format(formatter: logging.Formatter | None) -> dict[str, Any] | str:
    """The arguments of a standard Formatter, or the name of the class of any other.

    Another class may belong to a package that the drones lack, such as pytest or IPython, and that
    must not stop a program whose functions log nothing.
    """
    if formatter is None:
        return {}
    if type(formatter) is not logging.Formatter:
        return type(formatter).__name__
    style = formatter._style
    symbol = {logging.StrFormatStyle: "{", logging.StringTemplateStyle: "$"}.get(type(style), "%")
    defaults = {key: str(value) for key, value in (vars(style).get("_defaults") or {}).items()}
    return {"fmt": style._fmt, "datefmt": formatter.datefmt, "style": symbol, "defaults": defaults}
