"""Opening any supported input as frames that can be read more than once."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from pathlib import Path

from ..._base.levels import ordinary_peak, white_level
from .. import y4m
from ..frames import Frame, Listed, Properties, Reader
from ..sequences import Pattern, last_number
from ..stamps import Stamp, stamp_of
from . import arrays, images, pipes
from .containers import read_container
from .folders import list_frames
from .raw_yuv import read_yuv
from .y4m import read_y4m

_FIELD_ORDERS = {"progressive": None, "top": True, "bottom": False}


@dataclass(frozen=True)
class Source:
    path: Path
    reader: Reader
    start: int = 0
    stop: int | None = None
    repairing: bool = False  #: its reader will fill frames that cannot be decoded
    stamps: Mapping[Path, Stamp | None] = field(default_factory=dict)  #: its files', when opened

    @property
    def properties(self) -> Properties:
        whole = self.reader.properties
        if self.start == 0 and self.stop is None:
            return whole
        header = whole.y4m_header and whole.y4m_header.trimmed(self.start, self.stop)
        return replace(whole, trimmed=True, y4m_header=header)

    @property
    def is_pattern(self) -> bool:
        return Pattern.of(self.path) is not None

    def white(self) -> float:
        """The value of white; for floats that takes a pass over the frames."""
        if self.properties.white:
            return self.properties.white
        dtype = next(iter(self)).dtype
        return white_level(dtype, self.peak() if dtype.kind == "f" else 0)

    def peak(self) -> float:
        return ordinary_peak(frame.pixels for frame in self)

    def check_unchanged(self, files: Iterable[Path] | None = None) -> None:
        for file in self.reader.files if files is None else files:
            if file in self.stamps and stamp_of(file) != self.stamps[file]:
                raise ValueError(f"{file} was changed or removed while it was in use: start again")

    def _checked_frames(self) -> Iterator[tuple[int, Frame]]:
        """Each after a look at its file, so that nothing is made from two versions of an input."""
        listed, seeking = self.reader.listed, self.reader.seeking
        if listed and seeking:
            frames = islice(seeking.frames_from(self.start), len(listed[self.start : self.stop]))
        else:
            frames = islice(self.reader.frames(), self.start, self.stop)
        try:
            for index, frame in enumerate(frames, self.start):
                self.check_unchanged([file.path for file in listed[index : index + 1]] or None)
                yield index, frame
        except (ValueError, OSError):
            self.check_unchanged()
            raise
        self.check_unchanged(() if listed else None)

    def __iter__(self) -> Iterator[Frame]:
        first = None
        for index, frame in self._checked_frames():
            if frame.undecodable and not self.repairing:
                raise ValueError(
                    f"{self.path} is damaged: frame {index} cannot be decoded; qtc restore fills it"
                )
            kind = f"{frame.size[1]}x{frame.size[0]} {frame.dtype}"
            first = first or kind
            if kind != first:
                is_sequence = len(self.reader.files) > 1
                name = self.reader.listed[index].path.name if is_sequence else f"frame {index}"
                raise ValueError(
                    f"{self.path} mixes frame sizes or depths: {name} is {kind}, not {first}"
                )
            yield frame
        if first is None:
            raise ValueError(
                f"{self.path} has no frames" + f" from frame {self.start} on" * (self.start > 0)
            )


def open_source(
    path: str | os.PathLike[str],
    *,
    frames: slice | None = None,
    size: tuple[int, int] | None = None,
    pixel_format: str | None = None,
    variable: str | None = None,
    axes: str | None = None,
    allow_truncated: bool = False,
    fields: str | None = None,
    repairing: bool = False,
    fill_gaps: bool = False,
    is_lost: Callable[[int], bool] = lambda number: False,
) -> Source:
    """``is_lost`` says which frames the caller will fill whole, and so need not be readable."""
    if fields not in (None, *_FIELD_ORDERS):
        raise ValueError(f"fields must be progressive, top or bottom, got {fields!r}")
    is_piped = repairing and os.fspath(path) == pipes.PIPE
    path, frames = Path(path), frames or slice(None)
    if not isinstance(frames, slice):
        raise TypeError(f"frames must be a slice, got {type(frames).__name__}")
    if frames.step not in (None, 1) or min(frames.start or 0, frames.stop or 0) < 0:
        raise ValueError(
            f"frames must run from a start to a stop, both counted from 0, got {frames}"
        )
    suffix = path.suffix.lower()
    if is_piped:
        path, reader = pipes.NAME, pipes.read_pipe(bool(fields), allow_truncated)
    elif not path.is_file():
        reader = images.read_images(list_frames(path, fill_gaps), is_lost)
    elif path.stat().st_size == 0:
        raise ValueError(f"{path} is empty")
    elif suffix in images.FORMATS:
        reader = images.read_images([Listed(path, last_number(path))], is_lost)
    elif suffix in arrays.SUFFIXES:
        reader = arrays.read_array(path, variable, axes)
    elif suffix == ".yuv":
        reader = read_yuv(path, size, pixel_format, allow_truncated)
    elif _is_y4m(path):
        reader = read_y4m(path, allow_truncated, order_is_given=bool(fields))
    else:
        reader = read_container(path, allow_truncated)
    if fields:
        reader = _with_field_order(reader, _FIELD_ORDERS[fields])
    stamps = {file: stamp_of(file) for file in reader.files}
    return Source(path, reader, frames.start or 0, frames.stop, repairing, stamps)


def _with_field_order(reader: Reader, top_first: bool | None) -> Reader:
    def told(read: Callable[..., Iterator[Frame]], *start: int) -> Iterator[Frame]:
        for frame in read(*start):
            interlaced = top_first is not None and frame.size[0] >= 4
            samples = frame.samples and replace(frame.samples, interlaced=interlaced)
            yield replace(frame, samples=samples)

    index, header = reader.seeking, reader.properties.y4m_header
    return reader._replace(
        frames=partial(told, reader.frames),
        properties=replace(
            reader.properties,
            top_field_first=top_first,
            order_is_stated=True,
            y4m_header=header and header.with_field_order(top_first),
        ),
        seeking=index and index._replace(frames_from=partial(told, index.frames_from)),
    )


def _is_y4m(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(y4m.MAGIC)) == y4m.MAGIC
