"""The implementations for what Linux and macOS share."""
