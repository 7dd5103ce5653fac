"""The implementations for Windows."""
