"""Scratches are thin vertical lines that last for many frames."""
