"""Subtasks: where they run, how their values travel, and when their parents go on."""
