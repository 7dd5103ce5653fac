"""Stores an overlord's jobs on its disk, so that they survive a restart."""
