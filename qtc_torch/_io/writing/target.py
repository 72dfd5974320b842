"""One output: checking it before any work, and writing it where it waits to be published."""

import os
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np

from ..._base.warning import warn
from ..frames import Frame, Properties
from ..paths import resolved
from ..reading import arrays, images
from ..sequences import Pattern
from ..source import Source
from . import places
from .arrays import write_array
from .atomic import occupied
from .encoding import write_container
from .formats import MUXERS, check_chroma, crf_problem
from .frame_names import FrameNames, Origin
from .images import warn_of_extras, write_image
from .other_streams import warn_of_all
from .publishing import Publication, Stage, blamed, exists_error

_WHOLE_INPUT = Origin()


@dataclass(frozen=True)
class Target:
    """``suffix`` is empty for frames in a folder or under a pattern, which have ``names``."""

    path: Path
    suffix: str
    stage: Stage | None = None  #: None where another rank writes it
    names: FrameNames | None = None
    joins: bool = False  #: its frames join those that are there, and do not replace their folder

    @classmethod
    def claimed(
        cls,
        publication: Publication,
        name: str | os.PathLike[str],
        overwrite: bool,
        keep: Sequence[Path] = (),
        origin: Origin = _WHOLE_INPUT,
    ) -> "Target":
        """``keep`` lists the files that may never be replaced: inputs, and other outputs."""
        path = Path(name)
        is_image = path.suffix.lower() in images.FORMATS
        if is_image and (pattern := Pattern.of(path, single=origin.count == 1)):
            target = cls._under_pattern(publication, path, pattern, overwrite, keep, origin)
        elif path.is_dir() or os.fspath(name).endswith(("/", os.sep)) or not path.suffix:
            target = cls._in_folder(publication, path, overwrite, keep, origin)
        else:
            known = (*MUXERS, *arrays.SUFFIXES, *images.FORMATS)
            if path.suffix.lower() not in known:
                raise ValueError(
                    f"cannot write {path}: use {', '.join(known)}, or a folder for PNG frames"
                )
            target = cls(path, path.suffix.lower(), claim_file(publication, path, overwrite, keep))
        target._check_nothing_is_replaced(origin.count or 1)
        return target

    @classmethod
    def _under_pattern(
        cls,
        publication: Publication,
        path: Path,
        pattern: Pattern,
        overwrite: bool,
        keep: Sequence[Path],
        origin: Origin,
    ) -> "Target":
        """Its own folder is made if need be, as a folder of frames is."""
        folder = pattern.folder if pattern.folder.exists() else pattern.folder.parent
        places.check_folder(path, folder, resolved(folder))
        present = {resolved(file) for file in pattern.files().values()}
        for other in (other for other in keep if resolved(other) in present):
            raise places.would_replace(path, other)
        publication.make_folder(pattern.folder)
        stage = publication.claim(resolved(pattern.folder) / str(pattern), path)
        stage.overwrite |= overwrite
        names = FrameNames.of(pattern.folder, pattern, origin, stage.overwrite)
        return cls(path, "", stage, names, joins=True)

    @classmethod
    def _in_folder(
        cls,
        publication: Publication,
        path: Path,
        overwrite: bool,
        keep: Sequence[Path],
        origin: Origin,
    ) -> "Target":
        places.check_place(path, keep)
        stage = publication.claim(resolved(path), path)
        stage.overwrite |= overwrite
        if occupied(path) and not (stage.overwrite or origin.is_part):
            raise exists_error(path)
        if path.exists() and not path.is_dir():
            raise ValueError(f"{path} is not a folder")
        names = FrameNames.of(path, None, origin, stage.overwrite)
        if not origin.is_part:
            stage.last_check = partial(places.check_only_frames, path, set(names.own or ()))
            stage.last_check()
        joins = occupied(path) and bool(origin.is_part or names.own)
        stage.destination = stage.output if joins else stage.destination
        return cls(path, "", stage, names, joins)

    @property
    def is_picture(self) -> bool:
        return self.suffix in images.FORMATS

    def check_length(self, count: int | None) -> None:
        """None is the length of a pipe."""
        if count is None and (self.is_picture or self.suffix in arrays.SUFFIXES):
            raise ValueError(f"{self.path} needs its length beforehand: from a pipe, name a video")
        if self.is_picture and count != 1:
            raise ValueError(
                f"{self.path} can hold one frame, not {count}: "
                "name a video, a folder, or a pattern such as %04d"
            )
        self._check_nothing_is_replaced(count)

    def _check_nothing_is_replaced(self, count: int | None) -> None:
        if self.names and not self.names.overwrite and (taken := self.names.replaced(count)):
            raise FileExistsError(
                f"frames of {self.path} exist, such as {min(taken)}; "
                "use --overwrite to replace them"
            )

    def write(
        self, frames: Iterable[Frame], count: int | None, properties: Properties, white: float
    ) -> None:
        """``white`` is the value of white, for formats that cannot hold the frames' own type."""
        assert self.stage
        self.check_length(count)
        place = self.stage.new if self.joins else self.stage.new / self.stage.output.name
        with blamed(self.path):
            self._write(place, iter(frames), count, properties, white)
        if self.names and self.joins and not properties.trimmed:
            self._warn_of_others({file.name for file in place.iterdir()})

    def try_out(self, first: Frame, properties: Properties, white: float) -> None:
        """Write one frame and throw it away, so that faults and losses show before the work."""
        beside = self.stage.folder if self.stage else None
        with blamed(self.path), tempfile.TemporaryDirectory(dir=beside) as folder:
            place = Path(folder, f"trial{self.suffix}")
            self._write(place, iter([first]), 1, properties, white, trial=True)

    def _write(
        self,
        path: Path,
        frames: Iterator[Frame],
        count: int | None,
        properties: Properties,
        white: float,
        trial: bool = False,
    ) -> None:
        if self.suffix and not self.is_picture:
            frames = map(warn_of_extras, frames)
        if self.suffix:  # one file has one kind of frame
            frames = (frame.with_channels(properties.channels, white) for frame in frames)
        first = next(frames)
        frames = chain([first], frames)
        for what in properties.dropped:
            warn(f"the input's {what} is not kept")
        check_chroma(self.suffix, properties)
        if self.suffix in MUXERS:
            write_container(path, self.suffix, first, frames, count, properties, white, trial)
            return
        if properties.crf is not None:
            raise ValueError(crf_problem(properties.crf))
        warn_of_all(properties, self.suffix or "a folder")
        if self.suffix in arrays.SUFFIXES:
            if first.alpha is not None and not (
                properties.array and properties.array.channels == 4
            ):
                warn(f"{self.suffix} is written without the input's alpha")
            write_array(path, self.suffix, first, frames, count or 1, properties.array)
        elif self.names is None:
            write_image(path, self.suffix, first, white)
        else:
            path.mkdir(exist_ok=True)
            for frame, name in zip(frames, self.names.all(count), strict=False):
                suffix = Path(name).suffix.lower()
                write_image(path / name, suffix, frame, white, bool(self.names.own))

    def _warn_of_others(self, written: set[str]) -> None:
        if self.names and (others := self.names.present - written):
            warn(
                f"{len(others)} other frames of {self.path}, such as {min(others)}, "
                "are not from this job, and are left as they were",
            )

    def write_mask(self, masks: Iterable[np.ndarray], count: int, properties: Properties) -> None:
        """Each ``(H, W)``: boolean in an array file, as `complete` takes it, else a picture."""
        frames: Iterable[Frame]
        if self.suffix in (".npy", ".npz"):
            frames = map(Frame, masks)
        else:
            frames = (Frame(np.repeat(plane[..., None] * np.uint8(255), 3, -1)) for plane in masks)
        self.write(frames, count, Properties(rate=properties.rate, trimmed=properties.trimmed), 255)


def claim_file(
    publication: Publication, path: Path, overwrite: bool, keep: Sequence[Path]
) -> Stage:
    places.check_place(path, keep)
    stage = publication.claim(resolved(path), path)
    stage.overwrite |= overwrite
    if occupied(path) and not stage.overwrite:
        raise exists_error(path)
    if path.exists() and not path.is_file():
        raise ValueError(
            f"{path} is a folder" if path.is_dir() else f"{path} is not a regular file"
        )
    return stage


def output_properties(
    source: Source,
    fps: Fraction | float | None,
    crf: float | None = None,
    sound: bool = True,
    chroma: str | None = None,
) -> Properties:
    properties = source.properties
    if fps is not None and not 0 < fps <= 1000:
        raise ValueError(f"fps must be above 0 and at most 1000, got {fps}")
    if fps and properties.time_base:
        raise ValueError(f"{source.path} has its own timing; --fps is for inputs without one")
    rate = Fraction(fps).limit_denominator(1001) if fps else properties.rate
    return replace(properties, rate=rate, crf=crf, sound=sound, chroma=chroma and str(chroma))
