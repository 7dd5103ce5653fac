"""Finds the Pythons on a machine, and builds the virtual environments that jobs ask for."""
