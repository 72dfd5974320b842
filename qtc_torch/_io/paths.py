"""Paths as real disks have them: links that loop, names that are too long, and NFS's caches."""

import contextlib
import errno
import hashlib
import os
from pathlib import Path

_LONGEST_NAME = 255  # bytes in a file's name
_DIGEST = 8  # characters that keep two shortened names apart
_CLUTTER = {".ds_store", "thumbs.db", "desktop.ini"}
# The attributes that macOS keeps beside a file, and what NFS leaves of one that was still open.
_CLUTTER_PREFIXES = ("._", ".nfs")


def resolved(path: Path) -> Path:
    """Follow the links in a path, which need not exist. A loop of them is an error."""
    try:
        path.stat()
    except OSError as error:
        if error.errno == errno.ELOOP:
            raise OSError(f"{path} leads into a loop of symbolic links") from None
    return Path(os.path.realpath(path))


def with_ending(path: Path, ending: str) -> Path:
    """Add an ending to a path's name, and shorten the name first if there is no room for it."""
    name, room = os.fsencode(path.name), _LONGEST_NAME - len(ending)
    if len(name) <= room:
        return path.with_name(path.name + ending)
    start = name[: room - _DIGEST - 1].decode(errors="ignore")
    return path.with_name(f"{start}-{hashlib.sha256(name).hexdigest()[:_DIGEST]}{ending}")


def is_clutter(path: Path) -> bool:
    """Say whether a file is one that a system leaves in folders unasked."""
    return path.name.lower() in _CLUTTER or path.name.startswith(_CLUTTER_PREFIXES)


def refresh(*folders: Path) -> None:
    """Make NFS notice what other machines have put into these folders.

    It remembers for up to a minute that a name was absent, unless the folder is opened again.
    """
    for folder in folders:
        with contextlib.suppress(OSError), os.scandir(folder) as entries:
            next(entries, None)
