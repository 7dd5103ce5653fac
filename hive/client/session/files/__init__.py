"""Putting the files that tasks wrote or saved on this machine's disk."""
