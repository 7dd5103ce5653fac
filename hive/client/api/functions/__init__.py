"""Running functions as a process pool does, for `hive.Executor`, `hive.Pool` and joblib."""
