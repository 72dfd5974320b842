"""Telling whether a file is still the one that was there before."""

from pathlib import Path

Stamp = list[int]  # and not a tuple, so that it is equal to itself after JSON


def stamp_of(path: Path) -> Stamp | None:
    """Its size and when it was written; None if it is absent. Renaming leaves both as they are."""
    try:
        status = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return None
    return [] if path.is_dir() else [status.st_size, status.st_mtime_ns]
