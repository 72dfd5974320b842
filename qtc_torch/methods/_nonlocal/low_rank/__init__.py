"""Scattered pixels, and thin holes that last: low rank in groups of like patches."""
