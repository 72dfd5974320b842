"""Finding damage that nobody has marked: a file for each kind, and `clean`."""
