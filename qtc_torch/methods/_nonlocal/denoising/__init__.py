"""Noise in the pixels that are observed."""
