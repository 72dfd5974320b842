"""Filling by low rank in groups of like patches."""
