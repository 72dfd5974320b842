"""Files in, files out: streaming, resuming and sharing work between ranks."""
