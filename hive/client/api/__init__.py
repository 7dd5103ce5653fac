"""What Python programs call: the clients, the Executor and the joblib backend."""
