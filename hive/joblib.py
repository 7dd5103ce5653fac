"""Importing this registers Hive with joblib, for `joblib.parallel_config(backend="hive")`."""

from hive.client.api.joblib_backend import register as _register

__all__: list[str] = []

_register()
