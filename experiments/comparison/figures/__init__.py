"""The figures of a comparison, as PNG and PDF."""
