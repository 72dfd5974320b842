"""Every way of saying what is missing, joined into one mask for each frame."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from .frames import Frame
from .masks import MaskFile
from .reading.source import Source


@dataclass(frozen=True)
class Marks:
    """A pixel is missing if any of these says so, or if it is NaN."""

    missing: Path | None = None
    observed: Path | None = None
    variable: str | None = None
    key_colour: tuple[int, int, int] | None = None
    tolerance: int = 0
    alpha: bool = False
    rectangles: Sequence[tuple[int, int, int, int]] = ()
    lost_frames: Sequence[range] = ()
    grow: int = 0

    @property
    def given(self) -> bool:
        return any(
            (self.missing, self.observed, self.key_colour, self.rectangles, self.lost_frames)
        )


class DamagedClip:
    """Yields each frame with its ``observed`` mask, ``(H, W, 1 or 3)``."""

    def __init__(self, source: Source, marks: Marks) -> None:
        self.source, self.marks = source, marks
        self.masks = [
            (MaskFile(path, source, marks.variable), white_is_missing)
            for path, white_is_missing in ((marks.missing, True), (marks.observed, False))
            if path is not None
        ]
        first = next(iter(source))
        height, width, _ = first.pixels.shape
        if marks.alpha and first.alpha is None:
            raise ValueError(f"--alpha was given, but {source.path} has no alpha channel")
        self.fixed = np.zeros((height, width, 1), bool)
        for x, y, across, down in marks.rectangles:
            if x >= width or y >= height:
                raise ValueError(
                    f"the rectangle at {x},{y} is outside the {width}x{height} picture"
                )
            self.fixed[y : y + down, x : x + across] = True
        self.white = source.white() if marks.key_colour or first.alpha is not None else 255.0

    @property
    def files(self) -> list[Path]:
        sources = (self.source, *(mask.source for mask, _ in self.masks))
        return [file for source in sources for file in source.reader.files]

    def __iter__(self) -> Iterator[tuple[Frame, np.ndarray]]:
        streams = [mask.frames() for mask, _ in self.masks]
        for index, frame in enumerate(self.source, self.source.start):
            missing = self._marked_in(frame)
            if any(index in lost for lost in self.marks.lost_frames):
                missing = np.ones_like(missing)
            for stream, (mask, white_is_missing) in zip(streams, self.masks, strict=True):
                white = next(stream, None)
                if white is None:
                    raise mask.wrong_length(sum(1 for _ in self.source))
                missing = missing | (white if white_is_missing else ~white)
            if self.marks.grow:
                reach = 2 * min(self.marks.grow, max(missing.shape)) + 1
                missing = ndimage.maximum_filter(missing, (reach, reach, 1))
            same = missing.shape[-1] == 3 and (missing == missing[..., :1]).all()
            yield frame, ~(missing[..., :1] if same else missing)
        for mask, _ in self.masks:
            mask.check_length(index + 1 - self.source.start)
        for lost in self.marks.lost_frames:
            if self.source.stop is None and lost[-1] > index:
                raise ValueError(f"frame {lost[-1]} is marked as lost, but the last is {index}")

    def _marked_in(self, frame: Frame) -> np.ndarray:
        marks, missing = self.marks, self.fixed
        if frame.pixels.dtype.kind == "f":
            missing = missing | np.isnan(frame.pixels)
        if marks.key_colour:
            apart = np.abs(frame.pixels.astype(np.float32) * (255 / self.white) - marks.key_colour)
            missing = missing | (apart <= marks.tolerance + 0.5).all(-1, keepdims=True)
        if frame.alpha is not None and (marks.alpha or not marks.given):
            missing = missing | (frame.alpha[..., None] < self.white / 2)
        return missing
