"""Streaks that keep to one scan line, as a tape's faults do and nothing behind a lens does.

Where they crowd, the U-Net takes them for a restless part of the scene. But each is a row that
differs from the rows on both sides, and from the frames around, whether those are moved or not.
"""

from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._vision.morphology import anywhere, dilated, eroded
from ..analysis.features import agreed, median_of_four
from ..marking import Marked

# Tuned on streaks over a judo shot, against thirty shots and eleven films that have none.
_SEED = 50  # levels: the contrast of a streak that proves the fault
_SEED_REACH = 3  # columns on each side over which it must have that
_CROWD = 40  # pixels from a seed within which fainter and thicker streaks of its sign are taken
_CORE = 30  # levels: the contrast that those must have
_CORE_REACH = 1  # columns on each side over which they must
_THICKEST = 4  # rows
_TAIL = 12  # levels: the contrast at which a streak ends
_TAIL_REACH = 12  # columns from its core within which it does


def may_have_streaks(grey: Tensor, residual: Tensor, sensitivity: float) -> bool:
    """Rule out most frames cheaply: a streak's seed has a strong residual, on a thin row."""
    rows = pad(grey.short(), (0, 0, 1, 1), "replicate")
    above, own, below = rows[..., :-2, :], rows[..., 1:-1, :], rows[..., 2:, :]
    contrast = (own - own.clamp(above.minimum(below), above.maximum(below))).abs_()
    strong = residual.abs().mul_(255).clamp_(max=contrast) > _SEED / sensitivity
    return anywhere(eroded(strong, _SEED_REACH, (-1,)))


def mark_streaks(grey: Tensor, residual: Tensor, nearest: Tensor, sensitivity: float) -> Marked:
    """Mark the streaks in ``(B, 1, H, W)`` bytes, given four other frames as the channels."""
    grey = grey.to(residual.dtype)
    change = agreed(255 * residual, grey - median_of_four(*nearest.to(grey.dtype).split(2, 1)))
    # Bright streaks in the first channel, and dark ones in the second.
    grey, change = (torch.cat([plane, -plane], 1) for plane in (grey, change))
    thin = _over_the_rows_beside(grey, 1).minimum(_over_the_rows_beside(change, 1)).minimum(change)
    seeds = eroded(thin > _SEED / sensitivity, _SEED_REACH, (-1,))
    ridges = reduce(torch.maximum, (_over_the_rows_beside(grey, n + 1) for n in range(_THICKEST)))
    contrast = ridges.minimum(change)
    cores = dilated(seeds, _CROWD) & eroded(contrast > _CORE, _CORE_REACH, (-1,))
    where = (dilated(cores, _TAIL_REACH, (-1,)) & (contrast > _TAIL)).any(1, keepdim=True)
    return Marked(dilated(where, 1, (-1,)), torch.ones_like(residual))


def _over_the_rows_beside(planes: Tensor, reach: int) -> Tensor:
    """Measure how far each pixel is above both of those ``reach`` rows away."""
    padded = pad(planes, (0, 0, reach, reach), "replicate")
    return planes - padded[..., : -2 * reach, :].maximum(padded[..., 2 * reach :, :])
