"""Files to NumPy frames."""
