"""Queues the tasks of unfinished jobs, and lends them to drones and to other overlords."""
