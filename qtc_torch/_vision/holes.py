"""Finding the holes that are too wide and last too long for nearby frames to fill."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from .morphology import any_in_cells, anywhere, dilated, eroded
from .regions import Region, bounds, groups

PERSISTENT = 5  # frames in a row; dirt lasts up to three where a transfer repeats frames
_WANDER = 2  # columns that a scratch may stray and still count as lasting
_FINE = 4  # pixels a side of the cells in which a hole's width is measured
CELL = 16  #: pixels a side of the cells by which holes are placed
# Context around a hole, tuned on large holes in 432×240 clips.
_MARGIN = 28  # pixels
_MARGIN_SHARE = 0.1  # and this share of the hole's extent more


class Zone(NamedTuple):
    box: Region
    inside: np.ndarray  #: over the box: True where a missing pixel belongs to this zone


def persistent_part(missing: Tensor) -> Tensor:
    """The part of ``(T, H, W)`` that the nearby frames miss as well."""
    length = min(PERSISTENT, len(missing))
    near, starts = dilated(missing, _WANDER, (-1,)), len(missing) - length + 1
    through = near[:starts].clone()
    for step in range(1, length):
        through &= near[step : step + starts]
    found = torch.zeros_like(missing)
    if not anywhere(through):
        return found
    for step in range(length):
        found[step : step + starts] |= through
    return missing & dilated(found, 2 * _WANDER)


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
