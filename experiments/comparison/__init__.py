"""The comparison behind ``run.py``: solving and storing its cells, and reporting on them."""
