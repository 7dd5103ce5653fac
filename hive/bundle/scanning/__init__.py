"""Reads code and command lines, without running them, for the modules and files that they name."""
