"""Finds out whether a job's tasks fail because of this machine."""
