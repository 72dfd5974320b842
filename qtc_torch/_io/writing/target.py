"""Checking an output before any work, and writing it whole or not at all."""

import contextlib
import os
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import chain
from pathlib import Path

import av
import numpy as np

from ..frames import Frame, Properties
from ..reading import arrays, images
from ..reading.source import Source
from .arrays import write_array
from .atomic import occupied, staged
from .encoding import write_container
from .formats import MUXERS, crf_problem
from .images import write_image
from .other_streams import warn_of_all

_CLUTTER = {".ds_store", "thumbs.db", "desktop.ini"}


@dataclass(frozen=True)
class Target:
    """``suffix`` is empty for a folder of PNG frames."""

    path: Path
    suffix: str
    overwrite: bool

    @classmethod
    def checked(
        cls, name: str | os.PathLike[str], overwrite: bool, keep: Sequence[Path] = ()
    ) -> "Target":
        """``keep`` lists the files that may never be replaced: inputs, and other outputs."""
        path = Path(name)
        folder = path.is_dir() or os.fspath(name).endswith(("/", os.sep))
        suffix = "" if folder else path.suffix.lower()
        known = (*MUXERS, *arrays.SUFFIXES, *images.FORMATS)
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
            _check_replaceable(path, suffix, {_scan_name(other) for other in keep})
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
        with (
            self._blamed(),
            staged(self.path, overwrite=self.overwrite, suffix=self.suffix) as file,
        ):
            self._write(file, iter(frames), count, properties, white)

    def try_out(self, first: Frame, properties: Properties, white: float) -> None:
        """Write one frame and throw it away, so that faults and losses show before the work."""
        with self._blamed(), tempfile.TemporaryDirectory() as folder:
            self._write(
                Path(folder, f"trial{self.suffix}"), iter([first]), 1, properties, white, True
            )

    def _write(
        self,
        path: Path,
        frames: Iterator[Frame],
        count: int,
        properties: Properties,
        white: float,
        trial: bool = False,
    ) -> None:
        first = next(frames)
        frames = chain([first], frames)
        if self.suffix in MUXERS:
            write_container(path, first, frames, count, properties, white, trial)
            return
        if properties.crf is not None:
            raise ValueError(crf_problem(properties.crf))
        warn_of_all(properties, self.suffix or "a folder")
        if self.suffix in arrays.SUFFIXES:
            if first.alpha is not None and not (
                properties.array and properties.array.channels == 4
            ):
                warnings.warn(f"{self.suffix} is written without the input's alpha", stacklevel=1)
            write_array(path, first, frames, count, properties.array)
        elif self.suffix:
            write_image(path, first, white)
        else:
            path.mkdir()
            for index, frame in enumerate(frames):
                name = _scan_name(frame.still.path) if frame.still else None
                if name and (path / name).exists():
                    raise ValueError(f"two of the input's frames are both named {name}")
                write_image(path / (name or f"{index:06d}.png"), frame, white)

    @contextlib.contextmanager
    def _blamed(self) -> Iterator[None]:
        try:
            yield
        except (av.FFmpegError, OSError) as error:
            if error.errno is None:
                raise
            raise OSError(f"cannot write {self.path}: {error.strerror}") from None

    def write_mask(self, masks: Iterable[np.ndarray], count: int, properties: Properties) -> None:
        """Each ``(H, W)``: boolean in an array file, as `complete` takes it, else a picture."""
        frames: Iterable[Frame]
        if self.suffix in (".npy", ".npz"):
            frames = map(Frame, masks)
        else:
            frames = (Frame(np.repeat(plane[..., None] * np.uint8(255), 3, -1)) for plane in masks)
        self.write(frames, count, Properties(rate=properties.rate), 255)


def _scan_name(path: Path) -> str | None:
    """Film scans go back under their own names, which carry the reel and the frame number."""
    return path.name if path.suffix.lower() in images.SCANS else None


def _check_replaceable(path: Path, suffix: str, scans: set[str | None]) -> None:
    if suffix and path.is_file():
        return
    if not path.is_dir():
        raise ValueError(f"{path} is not a {'regular file' if suffix else 'folder'}")
    for entry in path.iterdir():
        numbered = entry.name in scans or (entry.suffix == ".png" and entry.stem.isdigit())
        if not (entry.is_file() and (numbered or entry.name.lower() in _CLUTTER)):
            raise ValueError(
                f"{path} holds {entry.name}, which is not one of our frames: name another folder"
            )


def output_properties(
    source: Source, fps: Fraction | float | None, crf: float | None = None, sound: bool = True
) -> Properties:
    properties = source.properties
    if fps is not None and not 0 < fps <= 1000:
        raise ValueError(f"fps must be above 0 and at most 1000, got {fps}")
    if fps and properties.time_base:
        raise ValueError(f"{source.path} has its own timing; --fps is for inputs without one")
    rate = Fraction(fps).limit_denominator(1001) if fps else properties.rate
    return replace(properties, rate=rate, crf=crf, sound=sound)
