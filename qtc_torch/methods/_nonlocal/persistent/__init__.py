"""Holes that are deep and last, filled from the whole shot."""
