"""Keeps each job on enough overlords, and decides which of them is its home."""
