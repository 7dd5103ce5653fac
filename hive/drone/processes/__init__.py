"""Starts, talks to and stops the real runner processes."""
