"""Decides which files ship, and where each goes in the bundle. Start with `selection`."""
