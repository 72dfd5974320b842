"""The sink for files and pipes: the video, and the mask, comparison and report beside it."""
