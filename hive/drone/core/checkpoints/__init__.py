"""Sends tasks' checkpoints to their job's home, and fetches them for the next attempt."""
