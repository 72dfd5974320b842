"""The one way through a clip: read, detect, inpaint, write. `run` shows it."""
