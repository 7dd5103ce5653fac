"""The implementations that macOS and Windows share, since psutil reads both."""
