"""Writing one of our own small files, so that its name never holds a part of it."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path

from ..paths import is_clutter, resolved


@contextlib.contextmanager
def staged(path: Path) -> Iterator[Path]:
    """Give a hidden name beside ``path``, and rename it over that if all goes well."""
    path = resolved(path)
    temporary = path.with_name(f".qtc-partial-{secrets.token_hex(6)}{path.suffix}")
    try:
        yield temporary
        flush_to_disk(temporary)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def flush_to_disk(path: Path) -> None:
    """Some file systems tell of a full disk only now."""
    for file in path.iterdir() if path.is_dir() else [path]:
        with file.open("r+b") as handle:
            os.fsync(handle.fileno())


def occupied(path: Path) -> bool:
    return not all(map(is_clutter, path.iterdir())) if path.is_dir() else path.exists()
