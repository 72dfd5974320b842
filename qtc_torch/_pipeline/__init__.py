"""Long and large videos: windows, tiles, resuming and ranks."""
