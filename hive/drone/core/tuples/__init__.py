"""A drone's part in the tuple space. It is imported only for a job that uses that."""
