"""Checking an output before any work, and writing it whole or not at all."""

import os
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import chain
from pathlib import Path

import av
import numpy as np

from .. import arrays, images
from ..frames import Frame, Properties, quantised
from ..reading.source import Source
from . import encoding
from .atomic import occupied, staged

_CLUTTER = {".ds_store", "thumbs.db", "desktop.ini"}


@dataclass(frozen=True)
class Target:
    """``suffix`` is empty for a folder of PNG frames."""

    path: Path
    suffix: str
    overwrite: bool

    @classmethod
    def checked(
        cls, name: str | os.PathLike[str], overwrite: bool, keep: Iterable[Path] = ()
    ) -> "Target":
        """``keep`` lists the files that may never be replaced: inputs, and other outputs."""
        path = Path(name)
        folder = path.is_dir() or os.fspath(name).endswith(("/", os.sep))
        suffix = "" if folder else path.suffix.lower()
        known = (*encoding.FORMATS, *arrays.SUFFIXES, *images.FORMATS)
        if suffix and suffix not in known:
            raise ValueError(
                f"cannot write {path}: use {', '.join(known)}, or a folder for PNG frames"
            )
        real = path.resolve()
        for other in keep:
            same = path.exists() and other.exists() and path.samefile(other)
            if same or other.resolve().is_relative_to(real):
                raise ValueError(f"{path} would replace {other}, which this command also uses")
        if not real.parent.is_dir():
            raise FileNotFoundError(f"cannot write {path}: the folder {path.parent} does not exist")
        if not os.access(real.parent, os.W_OK | os.X_OK):
            raise PermissionError(f"cannot write {path}: its folder is read-only")
        if real == Path.cwd() or os.path.ismount(real):
            raise ValueError(f"{path} cannot be replaced: name a file or folder inside it")
        if occupied(path):
            if not overwrite:
                raise FileExistsError(f"{path} exists; use --overwrite to replace it")
            _check_replaceable(path, suffix)
        return cls(path, suffix, overwrite)

    @property
    def is_picture(self) -> bool:
        return self.suffix in images.FORMATS

    def check_length(self, count: int) -> None:
        if self.is_picture and count != 1:
            raise ValueError(
                f"{self.path} can hold one frame, not {count}: name a video or a folder"
            )

    def write(
        self, frames: Iterable[Frame], count: int, properties: Properties, white: float
    ) -> None:
        """``white`` is the value of white, for formats that cannot hold the frames' own type."""
        self.check_length(count)
        frames = iter(frames)
        first = next(frames)
        frames = chain([first], frames)
        deep = first.pixels.dtype != np.uint8 and self.suffix in ("", ".png", ".tif", ".tiff")
        try:
            with staged(self.path, overwrite=self.overwrite, suffix=self.suffix) as temporary:
                if self.suffix in encoding.FORMATS:
                    encoding.write_container(temporary, first, frames, properties, white)
                elif self.suffix in arrays.SUFFIXES:
                    shape, dtype = (count, *first.pixels.shape), first.pixels.dtype
                    arrays.write_array(temporary, (frame.pixels for frame in frames), shape, dtype)
                else:
                    if not self.suffix:
                        temporary.mkdir()
                    for index, frame in enumerate(frames):
                        file = temporary if self.suffix else temporary / f"{index:06d}.png"
                        images.write_image(file, quantised(frame.pixels, 16 if deep else 8, white))
        except (av.FFmpegError, OSError) as error:
            if error.errno is None:
                raise
            raise OSError(f"cannot write {self.path}: {error.strerror}") from None

    def write_mask(self, mask: np.ndarray, properties: Properties) -> None:
        """``(T, H, W)``: boolean in an array file, as `complete` takes it, else black and white."""
        frames: Iterable[Frame]
        if self.suffix in (".npy", ".npz"):
            frames = map(Frame, mask)
        else:
            frames = (Frame(np.repeat(plane[..., None] * np.uint8(255), 3, -1)) for plane in mask)
        self.write(frames, len(mask), properties, 255)


def _check_replaceable(path: Path, suffix: str) -> None:
    if suffix and path.is_file():
        return
    if not path.is_dir():
        raise ValueError(f"{path} is not a {'regular file' if suffix else 'folder'}")
    for entry in path.iterdir():
        numbered = entry.suffix == ".png" and entry.stem.isdigit()
        if not (entry.is_file() and (numbered or entry.name.lower() in _CLUTTER)):
            raise ValueError(
                f"{path} holds {entry.name}, which is not one of our frames: name another folder"
            )


def output_properties(source: Source, fps: Fraction | None, suffix: str) -> Properties:
    """Also says what of the input this output cannot keep."""
    properties = source.properties
    if properties.sound and not encoding.keeps_sound(suffix):
        warnings.warn(f"{suffix or 'a folder'} cannot hold the input's sound", stacklevel=1)
    if fps and properties.time_base:
        raise ValueError(f"{source.path} has its own timing; --fps is for inputs without one")
    return replace(properties, rate=fps or properties.rate)
