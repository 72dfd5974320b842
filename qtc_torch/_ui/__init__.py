"""The local page: a small server, and the files in ``page/`` that it serves."""
