"""What the marks spare of one repair, worked out around that repair and not for whole frames."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from .._io.drawing import Drawing
from .._vision.regions import Region

_SPARING = ("keep", "protect")


class Sparing:
    """It agrees with `DamagedClip.spared`, at a cost that follows the size of a repair."""

    def __init__(self, drawing: Drawing, reach: tuple[int, int]) -> None:
        """``reach`` is how many rows and columns a mark spares beyond itself."""
        self._drawing, self._reach = drawing, reach
        self._spares = np.array([mark.tool in _SPARING for mark in drawing.marks], bool)
        self._extents = np.array([mark.extent() for mark in drawing.marks]).reshape(-1, 6).T

    @classmethod
    def by_hand(cls, drawing: Drawing, reach: tuple[int, int]) -> "Sparing":
        """Leave out the marks that verdicts have made."""
        return cls(drawing.without_verdicts(), reach)

    def may_cover(self, frames: range, window: Region) -> bool:
        return bool((self._near(frames, window) & self._spares).any())

    def telling_frames(self, frames: range, window: Region) -> list[int]:
        """Choose the frames that stand for all: those in which a mark begins, ends or turns."""
        if len(frames) == 1:
            return [frames.start]
        marks = [self._drawing.marks[n] for n in np.flatnonzero(self._near(frames, window))]
        ends = {end for mark in marks for end in (mark.box.start, mark.box.stop or 0)}
        keys = {key[0] for mark in marks for key in mark.keys}
        return sorted(n for n in {frames[0], frames[-1], *ends, *keys} if n in frames)

    def covers(self, frames: Sequence[int], pixels: np.ndarray, window: Region) -> np.ndarray:
        """Say for each frame which of ``(2, N)`` pixels are spared. They lie inside the window."""
        covered = np.zeros((len(frames), pixels.shape[1]), bool)
        near = self._near(range(frames[0], frames[-1] + 1), window)
        if not (near & self._spares).any():
            return covered
        marks = tuple(self._drawing.marks[n] for n in np.flatnonzero(near))
        drawing, (rows, columns) = replace(self._drawing, marks=marks), window
        for own, frame in zip(covered, frames, strict=True):
            mask = ndimage.maximum_filter(
                drawing.spared_within(frame, window), [2 * side + 1 for side in self._reach]
            )
            own[:] = mask[pixels[0] - rows.start, pixels[1] - columns.start]
        return covered

    def _near(self, frames: range, window: Region) -> np.ndarray:
        (left, top, start, right, bottom, stop), (rows, columns) = self._extents, window
        in_time = (start < frames.stop) & (frames.start < stop)
        in_rows = (top < rows.stop) & (rows.start < bottom)
        return np.asarray(in_time & in_rows & (left < columns.stop) & (columns.start < right))
