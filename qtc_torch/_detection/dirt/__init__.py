"""Dirt and dropouts are blobs that one frame shows and its neighbours do not."""
