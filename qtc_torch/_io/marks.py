"""Every way of saying what is missing, joined into one mask for each frame."""

import numbers
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import ndimage

from .._base.settings import Marking
from .boxes import Box, mask_of
from .drawing import Drawing
from .frames import Frame
from .source import Source

if TYPE_CHECKING:
    from .masks import MaskFile

_PLAINLY_ALPHA = 0.8  # the share of a fourth band that is clear or opaque, if it is alpha


@dataclass(frozen=True)
class Marks:
    """A pixel is missing if any of these says so, if it is NaN, or if its frame will not decode."""

    missing: Path | None = None
    observed: Path | None = None
    known: np.ndarray | None = None  #: the ``(T, H, W, 1 or 3)`` observed mask of a clip in memory
    variable: str | None = None
    key_colour: tuple[int, int, int] | None = None
    tolerance: int = 0
    alpha: bool = False
    rectangles: Sequence[Box] = ()
    lost_frames: Sequence[range] = ()
    fill_gaps: bool = False
    drawing: Drawing | None = None
    grow: int = 0
    concealed: bool = False  #: whether the blocks that a DV deck has concealed count
    protect: Sequence[Box] = ()  #: where nothing changes, whatever the others say

    @classmethod
    def of(cls, asked: Marking, drawing: Drawing | None = None, concealed: bool = False) -> "Marks":
        """Check what a user asked for. ``drawing`` is what the marks file holds."""
        lost = (
            n if isinstance(n, range) else range(_count(n, "lost_frames"), n + 1)
            for n in asked.lost_frames
        )
        return cls(
            missing=Path(asked.missing) if asked.missing else None,
            observed=Path(asked.observed) if asked.observed else None,
            variable=asked.mask_variable,
            key_colour=asked.key_colour,
            tolerance=_count(asked.key_tolerance, "key_tolerance"),
            alpha=asked.alpha,
            rectangles=Box.all_of(asked.rect, "rect"),
            lost_frames=list(lost),
            fill_gaps=asked.fill_gaps,
            drawing=drawing,
            grow=_count(asked.grow, "grow"),
            concealed=concealed,
            protect=Box.all_of(asked.protect, "protect"),
        )

    @property
    def given(self) -> bool:
        return (
            any((self.missing, self.observed, self.key_colour, self.rectangles, self.lost_frames))
            or self.fill_gaps
            or self.drawing is not None
        )

    def is_lost(self, number: int) -> bool:
        drawn = self.drawing.marks if self.drawing else ()
        return any(number in span for span in self.lost_frames) or any(
            mark.tool == "lost" and mark.box.holds(number) for mark in drawn
        )


def grown(missing: np.ndarray, pixels: int) -> np.ndarray:
    """Of ``(H, W, C)``."""
    reach = 2 * min(pixels, max(missing.shape)) + 1
    return ndimage.maximum_filter(missing, (reach, reach, 1)) if pixels else missing


class DamagedClip:
    """Yields each frame with its ``observed`` mask, ``(H, W, 1 or 3)``."""

    def __init__(self, source: Source, marks: Marks, transparent_is_missing: bool) -> None:
        self.source, self.marks = source, marks
        self.masks = [
            (_open_mask(path, source, marks.variable), white_is_missing)
            for path, white_is_missing in ((marks.missing, True), (marks.observed, False))
            if path is not None
        ]
        self.first = next(iter(source))
        mixed = source.properties.channels
        has_alpha = mixed.alpha if mixed else self.first.alpha is not None
        if marks.alpha and not has_alpha:
            raise ValueError(f"--alpha was given, but {source.path} has no alpha channel")
        for box in (*marks.rectangles, *marks.protect):
            box.check_inside(*self.first.size)
        if marks.drawing:
            marks.drawing.check_size(*self.first.size)
        self.uses_alpha = transparent_is_missing and has_alpha
        if self.uses_alpha and source.properties.array and not marks.alpha:
            self._check_is_alpha()
        self.undecodable: set[int] = set()
        self.concealed: dict[int, int] = {}  #: how many blocks, by frame

    @cached_property
    def white(self) -> float:
        return self.source.white()

    def _check_is_alpha(self) -> None:
        """An array does not say what its fourth band is. Alpha is nearly all clear or opaque."""
        band = np.asarray(self.first.alpha)
        if np.isnan(band).any() or ((band == 0) | (band == self.white)).mean() < _PLAINLY_ALPHA:
            raise ValueError(
                f"{self.source.path} has a fourth band that does not look like alpha, and only "
                "three can be restored: leave it out; or give --alpha if it marks the damage"
            )

    @property
    def sources(self) -> list[Source]:
        return [self.source, *(mask.source for mask, _ in self.masks)]

    @property
    def files(self) -> list[Path]:
        drawn = [self.marks.drawing.path] if self.marks.drawing and self.marks.drawing.path else []
        return [*(file for source in self.sources for file in source.reader.files), *drawn]

    def __iter__(self) -> Iterator[tuple[Frame, np.ndarray]]:
        streams = [mask.frames(white_is_missing) for mask, white_is_missing in self.masks]
        for index, frame in enumerate(self.source, self.source.start):
            missing = self._marked_in(frame, index)
            for stream, (mask, _) in zip(streams, self.masks, strict=True):
                marked = next(stream, None)
                if marked is None:
                    raise mask.wrong_length(sum(1 for _ in self.source))
                missing = missing | marked
            missing = missing | self.widened(missing, index)
            if (protected := self.protected(index)) is not None and not frame.undecodable:
                missing = missing & (~protected[..., None] | _is_not_finite(frame))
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

    def ends_of_marks(self) -> list[int]:
        """The frames at which a box or a stroke begins or stops, within the clip."""
        drawn = self.marks.drawing.marks if self.marks.drawing else ()
        boxes = [
            *self.marks.rectangles,
            *(m.box for m in drawn if m.tool in ("brush", "rectangle")),
        ]
        return sorted({end for box in boxes for end in (box.start, box.stop) if end})

    def by_hand(self, number: int) -> np.ndarray:
        """``(H, W)``: the boxes and the paint."""
        boxes = [box for box in self.marks.rectangles if box.holds(number)]
        mask = mask_of(boxes, self.first.size)
        return mask | self.marks.drawing.layers(number).damaged if self.marks.drawing else mask

    def protected(self, number: int) -> np.ndarray | None:
        """``(H, W)``: where nothing at all may change. None if there is no such place."""
        drawn = self.marks.drawing.protected(number) if self.marks.drawing else []
        boxes = [box for box in (*self.marks.protect, *drawn) if box.holds(number)]
        return self._with_shared_chroma(mask_of(boxes, self.first.size)) if boxes else None

    def spared(self, number: int) -> np.ndarray | None:
        """Where nothing that is found may be changed, and no mark may grow."""
        protected, drawing = self.protected(number), self.marks.drawing
        if drawing is None or not (kept := drawing.layers(number).kept).any():
            return protected
        kept = self._with_shared_chroma(kept)
        return kept if protected is None else kept | protected

    def widened(self, missing: np.ndarray, number: int) -> np.ndarray:
        """``(H, W, C)`` with its growth, less what is `spared`."""
        missing, spared = grown(missing, self.marks.grow), self.spared(number)
        return missing if spared is None else missing & ~spared[..., None]

    @cached_property
    def chroma_reach(self) -> tuple[int, int]:
        """The rows and columns within which repairing a pixel changes the colour of others."""
        samples = self.first.samples
        if samples is None:
            return 0, 0
        chroma = samples.planes[:2][-1]  # or luma, if it is grey
        down, across = (-(-a // b) for a, b in zip(self.first.size, chroma.shape, strict=True))
        # A player interpolates between samples too, and each field has its own.
        return 2 * (down - 1) * (1 + samples.interlaced), 2 * (across - 1)

    def _with_shared_chroma(self, mask: np.ndarray) -> np.ndarray:
        if not any(self.chroma_reach):
            return mask
        return ndimage.maximum_filter(mask, [2 * side + 1 for side in self.chroma_reach])

    def _marked_in(self, frame: Frame, index: int) -> np.ndarray:
        marks = self.marks
        is_lost = marks.is_lost(index)
        if frame.undecodable and not is_lost:
            self.undecodable.add(index)
        missing = np.full((*frame.size, 1), is_lost or frame.undecodable)
        if marks.rectangles or marks.drawing:
            missing |= self.by_hand(index)[..., None]
        if marks.concealed and frame.concealed:
            self.concealed[index] = frame.concealed.blocks
            missing |= frame.concealed.where[..., None]
        missing = missing | (_is_nan(frame) if marks.known is None else ~marks.known[index])
        if marks.key_colour:
            apart = np.abs(frame.pixels.astype(np.float32) * (255 / self.white) - marks.key_colour)
            missing = missing | (apart <= marks.tolerance + 0.5).all(-1, keepdims=True)
        if self.uses_alpha and frame.alpha is not None:
            missing = missing | (frame.alpha[..., None] < self.white / 2)
        return missing


def _open_mask(path: Path, source: Source, variable: str | None) -> "MaskFile":
    from .masks import MaskFile  # it needs PyAV, which a clip in memory does without

    return MaskFile(path, source, variable)


def _is_nan(frame: Frame) -> np.ndarray | bool:
    return frame.dtype.kind == "f" and np.isnan(frame.pixels)


def _is_not_finite(frame: Frame) -> np.ndarray | bool:
    return frame.dtype.kind == "f" and ~np.isfinite(frame.pixels)


def _count(value: Any, name: str) -> int:
    if not isinstance(value, numbers.Integral) or int(value) < 0:
        raise ValueError(f"{name} takes whole numbers, 0 or more, got {value!r}")
    return int(value)
