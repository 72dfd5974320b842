"""Finding scene cuts from the observed pixels, so that no window spans two scenes."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d

_GRID = 8
_LEAST_JUMP = 0.25  # of the pictures' own contrast
_LEAST_RATIO = 3.5  # over the usual change nearby, so that fast motion is no cut
_NEARBY = 4


class ShotFinder:
    """Takes a clip frame by frame, and keeps only a few numbers for each."""

    def __init__(self) -> None:
        self.seen: list[bool] = []
        self._changes: list[tuple[int, float, float]] = []
        self._last: tuple[int, Tensor, Tensor] | None = None

    def add(self, frame: Tensor, observed: Tensor) -> None:
        index = len(self.seen)
        self.seen.append(bool(observed.any()))
        if not self.seen[-1]:
            return
        known = observed.expand_as(frame)
        sums, shares = (
            adaptive_avg_pool2d(x.movedim(-1, 0), _GRID)
            for x in (torch.where(known, frame.float(), 0), known.float())
        )
        thumbnail = sums / shares.clamp(min=1e-9)
        if self._last is not None:
            last_index, last, last_shares = self._last
            both = (shares > 0) & (last_shares > 0)
            if both.sum() >= _GRID:
                change = float((thumbnail - last)[both].abs().mean())
                contrast = float(torch.cat([thumbnail[both], last[both]]).std())
                self._changes.append(
                    (index, change / (index - last_index), change / (contrast + 1e-9))
                )
        self._last = index, thumbnail, shares

    def shots(self) -> list[range]:
        starts = [0]
        rates = [rate for _, rate, _ in self._changes]
        for place, (index, rate, jump) in enumerate(self._changes):
            nearby = rates[max(place - _NEARBY, 0) : place] + rates[place + 1 : place + 1 + _NEARBY]
            if nearby and jump > _LEAST_JUMP and rate > _LEAST_RATIO * np.median(nearby):
                starts.append(index)
        return [range(*ends) for ends in zip(starts, [*starts[1:], len(self.seen)], strict=True)]
