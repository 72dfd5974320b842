"""The patterns in a shot's noise, which are taken from whole frames before the rest is filtered."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...._vision.opponent import opponent_planes
from ...._vision.pyramids import pyramid_fill
from ...._vision.regions import Region, middle_of
from ..._problem import Problem
from .fixed_pattern import column_offsets, column_steps
from .interference import highest_peaks, interference_in, stripes_in

_SMALLEST = 48  # pixels a side of the least picture in which patterns are sought
_MIDDLE = 512  # pixels a side of the part in which interference is sought


class Patterns(NamedTuple):
    frequencies: Tensor  #: ``(K, 2)``: of interference, in cycles a row and cycles a column
    rows: Tensor  #: ``(3, H)``: the fixed offset of each, in the `opponent_planes`
    columns: Tensor  #: ``(3, W)``

    def within(self, box: Region) -> "Patterns":
        return Patterns(self.frequencies, self.rows[:, box[0]], self.columns[:, box[1]])

    def shown_by(self, frames: Problem) -> Tensor:
        """Give the patterns as these frames have them, as ``(3, T, H, W)`` planes."""
        frequencies, rows, columns = (part.to(frames.data) for part in self)
        shown = (rows[..., None] + columns[:, None])[:, None].repeat(1, len(frames.data), 1, 1)
        if len(frequencies):
            planes, known = _planes(frames)
            for frequency in frequencies:
                shown += stripes_in(planes - shown, known, frequency)
        return shown


class PatternSurvey:
    """Gathers what some runs of frames show of the patterns. It holds little of each."""

    def __init__(self) -> None:
        self._steps: list[tuple[Tensor, Tensor]] = []
        self._middles: list[tuple[Tensor, Tensor]] = []

    def add(self, run: Iterable[Problem], picture: Region) -> None:
        """Add a run, frame by frame. Bars around the ``picture`` have no patterns."""
        if min(span.stop - span.start for span in picture) < _SMALLEST:
            return
        middle = middle_of(picture, _MIDDLE)
        middles, sums = [], None
        for frame in run:
            middles.append(_planes(Problem(*(part[:, middle[0], middle[1]] for part in frame))))
            known = frame.observed.all(-1, keepdim=True)
            own = torch.cat([frame.data * known, known], -1)
            sums = own if sums is None else sums.add_(own)
        assert sums is not None
        mean = opponent_planes(sums[..., :3] / sums[..., 3:])[:, 0]
        rows, columns = picture
        self._steps.append((column_steps(mean[:, :, columns].mT), column_steps(mean[:, rows])))
        if len(middles) > 1:
            planes, masks = zip(*middles, strict=True)
            self._middles.append((torch.cat(planes, 1), torch.cat(masks)))

    def patterns(self) -> Patterns | None:
        if not self._steps:
            return None
        parts = [torch.stack(steps).mean(0) for steps in zip(*self._steps, strict=True)]
        runs = [planes for planes, _ in self._middles]
        parts.append(highest_peaks(runs) if runs else parts[0].new_zeros(0, 4))
        *steps, peaks = _on_the_host(parts)
        rows, columns = map(column_offsets, steps)
        frequencies = interference_in(peaks, self._middles)
        found = len(frequencies) or rows.any() or columns.any()
        return Patterns(frequencies, *map(torch.from_numpy, (rows, columns))) if found else None


def _on_the_host(parts: Sequence[Tensor]) -> list[np.ndarray]:
    """Fetch several tensors in one wait for the device."""
    flat = torch.cat([part.flatten() for part in parts]).cpu().split([p.numel() for p in parts])
    return [own.view(part.shape).numpy() for own, part in zip(flat, parts, strict=True)]


def _planes(frames: Problem) -> tuple[Tensor, Tensor]:
    """Give the planes with their holes filled smoothly, and 1 where they are known."""
    known = frames.observed.all(-1).to(frames.data.dtype)
    return pyramid_fill(opponent_planes(frames.data) * known, known.expand(3, -1, -1, -1)), known
