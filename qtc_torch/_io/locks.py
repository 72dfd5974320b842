"""Keeping a second job out of a folder. The system frees a lock when its holder dies.

`filelock` does not serve, as the lock's file and folder must go afterwards without a race.
"""

import contextlib
import errno
import os
import shutil
import sys
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import BinaryIO

_NAME = "lock"
_RELEASED = "lock.released"
_HELD = (errno.EAGAIN, errno.EACCES)


@contextlib.contextmanager
def locked(folder: Path, subject: object) -> Iterator[None]:
    """Make ``folder`` and hold it, or refuse at once. It is removed afterwards if it is empty."""
    path = folder / _NAME
    file = None
    while file is None:
        folder.mkdir(exist_ok=True)
        file = _acquired(path, subject)
    try:
        yield
    finally:
        # The name must go while the lock is held, or two jobs could lock two files. But NFS keeps
        # a file that is deleted while open, and Windows cannot even rename one.
        if sys.platform == "win32":
            file.close()
        with contextlib.suppress(OSError):
            with file:
                path.replace(folder / _RELEASED)
            (folder / _RELEASED).unlink()
            folder.rmdir()


def clear(folder: Path, keep: Collection[Path] = ()) -> None:
    """Empty a locked folder, but for its lock and the files to ``keep``."""
    for entry in set(folder.iterdir()) - {folder / _NAME, *keep}:
        with contextlib.suppress(FileNotFoundError):  # macOS removes a file's ``._`` twin with it
            shutil.rmtree(entry) if entry.is_dir() else entry.unlink()


def _acquired(path: Path, subject: object) -> BinaryIO | None:
    """None if its last holder removed the file just now, so that locking it guards nothing."""
    with contextlib.ExitStack() as unless_held, contextlib.suppress(FileNotFoundError):
        file = unless_held.enter_context(path.open("ab"))
        try:
            _lock(file.fileno())
        except OSError as error:  # any other means that this file system has no locks
            if error.errno in _HELD:
                raise OSError(f"another job is writing {subject}: wait, or stop it") from None
        if os.path.samestat(os.fstat(file.fileno()), path.stat()):
            unless_held.pop_all()
            return file
    return None


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
