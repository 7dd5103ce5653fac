"""What Python programs call: the clients, the Executor, the Pool and the joblib backend."""
