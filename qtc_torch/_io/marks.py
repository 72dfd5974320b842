"""Every way of saying what is missing, joined into one mask for each frame."""

import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from .frames import Frame
from .masks import MaskFile
from .reading.source import Source


class Box(NamedTuple):
    """A rectangle, in some frames of the input or in all."""

    x: int
    y: int
    width: int
    height: int
    start: int = 0
    stop: int | None = None

    @classmethod
    def all_of(cls, given: Any, name: str) -> tuple["Box", ...]:
        """From ``(x, y, w, h)`` or ``(x, y, w, h, start, stop)``, or a list of those."""
        expected = f"{name} takes (x, y, width, height) or (x, y, width, height, start, stop)"
        try:
            several = [given] if len(given) and np.isscalar(given[0]) else given
            boxes = tuple(
                cls(*(n if n is None else operator.index(n) for n in one)) for one in several
            )
            wrong = [b for b in boxes if min(b.x, b.y, b.start) < 0 or min(b.width, b.height) < 1]
        except TypeError:
            raise TypeError(f"{expected}, in whole numbers; got {given!r}") from None
        if wrong := wrong or [
            box for box in boxes if box.stop is not None and box.stop <= box.start
        ]:
            raise ValueError(f"{expected}, with something inside; got {tuple(wrong[0])}")
        return boxes

    @property
    def region(self) -> tuple[slice, slice]:
        return slice(self.y, self.y + self.height), slice(self.x, self.x + self.width)

    def holds(self, frame: int) -> bool:
        return self.start <= frame and (self.stop is None or frame < self.stop)

    def check_inside(self, height: int, width: int) -> None:
        if self.x >= width or self.y >= height:
            raise ValueError(
                f"the rectangle at {self.x},{self.y} is outside the {width}x{height} picture"
            )


@dataclass(frozen=True)
class Marks:
    """A pixel is missing if any of these says so, if it is NaN, or if its frame will not decode."""

    missing: Path | None = None
    observed: Path | None = None
    variable: str | None = None
    key_colour: tuple[int, int, int] | None = None
    tolerance: int = 0
    alpha: bool = False
    rectangles: Sequence[Box] = ()
    lost_frames: Sequence[range] = ()
    grow: int = 0

    @property
    def given(self) -> bool:
        return any(
            (self.missing, self.observed, self.key_colour, self.rectangles, self.lost_frames)
        )


class DamagedClip:
    """Yields each frame with its ``observed`` mask, ``(H, W, 1 or 3)``."""

    def __init__(self, source: Source, marks: Marks, transparent_is_missing: bool) -> None:
        self.source, self.marks = source, marks
        self.masks = [
            (MaskFile(path, source, marks.variable), white_is_missing)
            for path, white_is_missing in ((marks.missing, True), (marks.observed, False))
            if path is not None
        ]
        self.first = next(iter(source))
        if marks.alpha and self.first.alpha is None:
            raise ValueError(f"--alpha was given, but {source.path} has no alpha channel")
        for box in marks.rectangles:
            box.check_inside(*self.first.size)
        self.uses_alpha = transparent_is_missing and self.first.alpha is not None
        self.white = source.white() if marks.key_colour or self.uses_alpha else 255.0
        self.undecodable: set[int] = set()

    @property
    def files(self) -> list[Path]:
        sources = (self.source, *(mask.source for mask, _ in self.masks))
        return [file for source in sources for file in source.reader.files]

    def __iter__(self) -> Iterator[tuple[Frame, np.ndarray]]:
        streams = [mask.frames(white_is_missing) for mask, white_is_missing in self.masks]
        for index, frame in enumerate(self.source, self.source.start):
            missing = self._marked_in(frame, index)
            for stream, (mask, _) in zip(streams, self.masks, strict=True):
                marked = next(stream, None)
                if marked is None:
                    raise mask.wrong_length(sum(1 for _ in self.source))
                missing = missing | marked
            if self.marks.grow:
                reach = 2 * min(self.marks.grow, max(missing.shape)) + 1
                missing = ndimage.maximum_filter(missing, (reach, reach, 1))
            same = missing.shape[-1] == 3 and (missing == missing[..., :1]).all()
            yield frame, ~(missing[..., :1] if same else missing)
        for mask, _ in self.masks:
            mask.check_length(index + 1 - self.source.start)
        if self.source.stop is None:
            for lost in self.marks.lost_frames:
                if lost[-1] > index:
                    raise ValueError(f"frame {lost[-1]} is marked as lost, but the last is {index}")
            for box in self.marks.rectangles:
                if box.start > index:
                    raise ValueError(
                        f"a rectangle starts at frame {box.start}, but the last is {index}"
                    )

    def _marked_in(self, frame: Frame, index: int) -> np.ndarray:
        marks = self.marks
        if frame.undecodable:
            self.undecodable.add(index)
        lost = frame.undecodable or any(index in span for span in marks.lost_frames)
        missing = np.full((*frame.size, 1), lost)
        for box in marks.rectangles:
            missing[box.region] |= box.holds(index)
        if frame.dtype.kind == "f":
            missing = missing | np.isnan(frame.pixels)
        if marks.key_colour:
            apart = np.abs(frame.pixels.astype(np.float32) * (255 / self.white) - marks.key_colour)
            missing = missing | (apart <= marks.tolerance + 0.5).all(-1, keepdims=True)
        if self.uses_alpha and frame.alpha is not None:
            missing = missing | (frame.alpha[..., None] < self.white / 2)
        return missing
