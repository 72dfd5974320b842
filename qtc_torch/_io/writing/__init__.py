"""NumPy frames to files."""
