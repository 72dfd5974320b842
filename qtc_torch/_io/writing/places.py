"""Whether an output may go where it is asked to."""

import os
from collections.abc import Collection, Sequence
from pathlib import Path

from ..paths import is_clutter, resolved
from .atomic import occupied


def check_place(path: Path, keep: Sequence[Path]) -> None:
    """``keep`` lists the files that may never be replaced: inputs, and other outputs."""
    real = resolved(path)
    for other in keep:
        same = path.exists() and other.exists() and path.samefile(other)
        if same or resolved(other).is_relative_to(real):
            raise would_replace(path, other)
    check_folder(path, path.parent, real.parent)
    if real == Path.cwd() or os.path.ismount(real):
        raise ValueError(f"{path} cannot be replaced: name a file or folder inside it")


def check_folder(path: Path, named: Path, real: Path) -> None:
    if not real.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {named} does not exist")
    if not os.access(real, os.W_OK | os.X_OK):
        raise PermissionError(f"cannot write {path}: its folder is read-only")


def check_only_frames(folder: Path, names: Collection[str]) -> None:
    """Those ``names``, or numbered PNGs."""
    for entry in folder.iterdir() if folder.is_dir() else ():
        numbered = entry.name in names or (entry.suffix == ".png" and entry.stem.isdigit())
        # Releases up to 0.4.0 left this behind on NFS.
        is_left_over = entry.match(".qtc-partial-*") and not occupied(entry)
        if not (is_left_over or (entry.is_file() and (numbered or is_clutter(entry)))):
            raise ValueError(
                f"{folder} holds {entry.name}, which is not one of our frames: name another folder"
            )


def would_replace(path: Path, other: Path) -> ValueError:
    return ValueError(f"{path} would replace {other}, which this command also uses")
