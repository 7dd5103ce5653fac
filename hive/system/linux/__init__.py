"""The implementations for Linux."""
