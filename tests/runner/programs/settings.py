"""A module of the user's, which `pools.py` imports."""

import functools

OPTIONS = {"model": None, "rate": 1}
MISSING = object()
CALLS = []


class Base:
    def score(self, x):
        return 0


def load():
    OPTIONS["model"] = "loaded"


def is_missing(value):
    return value is MISSING


def counted(function):
    @functools.wraps(function)
    def wrapper(*args):
        CALLS.append(args)
        return function(*args)

    return wrapper
