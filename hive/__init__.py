"""Hive turns the machines on a LAN into one computer for Python scripts.

The names in `__all__` are the public API, along with `import hive.joblib`. Every other submodule
is private, and may change.
"""

# Runners import this package on every start, so it loads nothing until a name is used.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from hive.client.api.async_client import AsyncClient, AsyncFuture, open_client
    from hive.client.api.client import Client, connect, local
    from hive.client.api.executor import Executor
    from hive.client.api.pool import Pool
    from hive.errors import HiveError, InputError

__version__ = "0.2.0"
__all__ = [
    "AsyncClient",
    "AsyncFuture",
    "Client",
    "Executor",
    "HiveError",
    "InputError",
    "Pool",
    "connect",
    "local",
    "open_client",
]

_MODULES = {
    "hive.errors": ("HiveError", "InputError"),
    "hive.client.api.client": ("Client", "connect", "local"),
    "hive.client.api.executor": ("Executor",),
    "hive.client.api.pool": ("Pool",),
    "hive.client.api.async_client": ("AsyncClient", "AsyncFuture", "open_client"),
}


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if not TYPE_CHECKING:

    def __getattr__(name):
        from hive.quick_import import quick_import

        for module, names in _MODULES.items():
            if name in names:
                value = globals()[name] = getattr(quick_import(module), name)
                return value
        raise AttributeError(f"module 'hive' has no attribute {name!r}")
