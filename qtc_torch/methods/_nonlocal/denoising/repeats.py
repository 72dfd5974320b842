"""Frames that show a picture again, noise and all. They say nothing new of either."""

import numpy as np
import torch
from scipy.ndimage import maximum_filter1d
from torch import Tensor

from ...._vision.filters import pooled

# Set by judgement.
_SLIGHT, _NEARBY = 0.1, 5  # of the greatest squared change within so many frames
_CELL = 8


def new_pictures(luma: Tensor, known: Tensor, variance: Tensor | None = None) -> np.ndarray:
    """For each of ``(T, H, W)``, whether it differs from the frame before.

    Given the noise's ``variance``, so does one in which any small part changes by as much.
    """
    if len(luma) == 1:
        return np.ones(1, bool)
    both = (known[1:] & known[:-1]).to(luma.dtype)
    cells = pooled(luma.diff(dim=0).square_().mul_(both), _CELL)
    shares = both.mean((1, 2))
    moves = shares == 0 if variance is None else (shares == 0) | (cells.amax((1, 2)) > variance)
    changes = cells.mean((1, 2)) / shares.clamp(min=1e-9)
    change, moved = torch.stack([changes, moves]).cpu().numpy()
    is_new = (change > _SLIGHT * maximum_filter1d(change, 2 * _NEARBY + 1)) | (moved > 0)
    return np.r_[True, is_new]
