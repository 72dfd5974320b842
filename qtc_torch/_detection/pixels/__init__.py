"""Impulses and dead pixels are faults of single pixels, which rules find without a network."""
