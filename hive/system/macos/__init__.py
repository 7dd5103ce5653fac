"""The implementations for macOS."""
