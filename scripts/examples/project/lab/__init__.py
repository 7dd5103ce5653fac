"""Fits a line to measured points."""
