"""Finding the holes that are too wide and last too long for nearby frames to fill."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from torch import Tensor

from .morphology import any_in_cells, eroded
from .regions import Region, bounds, groups

PERSISTENT = 5  # frames in a row; dirt lasts up to three where a transfer repeats frames
_FINE, CELL = 4, 16
# Context around a hole, tuned on large holes in 432×240 clips.
_MARGIN, _MARGIN_SHARE = 28, 0.1


class Zone(NamedTuple):
    box: Region
    inside: np.ndarray  #: over the box: True where a missing pixel belongs to this zone


def wide_cells(observed: Tensor) -> Tensor:
    """``(T, H / 16, W / 16)``: the cells that hold the middle of a missing 12×12 square."""
    known = observed[..., 0] if observed.shape[-1] == 1 else observed.any(-1)
    return any_in_cells(eroded(~any_in_cells(known, _FINE), 1), CELL // _FINE)


def find_zones(wide: Sequence[np.ndarray], size: tuple[int, ...]) -> list[Zone]:
    """From the `wide_cells` of each frame of a shot."""
    if not wide:
        return []
    streak, persistent = np.zeros(wide[0].shape, int), np.zeros(wide[0].shape, bool)
    for cells in wide:
        streak = (streak + 1) * cells
        persistent |= streak >= min(PERSISTENT, len(wide))
    zones = []
    for cells in groups(persistent, gap=2):
        extent = max(span.stop - span.start for span in bounds(cells, CELL, 0, size))
        box = bounds(cells, CELL, _MARGIN + round(_MARGIN_SHARE * extent), size)
        inside = ndimage.maximum_filter(cells, 3).repeat(CELL, 0).repeat(CELL, 1)
        zones.append(Zone(box, inside[box].copy()))
    return zones
