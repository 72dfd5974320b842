"""Telling apart the kinds of damage in a mask, each of which has its own cheapest good fill."""

import torch
from torch import Tensor

from .._problem import SAMPLED_ROWS
from .groups.grouping import SMALLEST

# Tuned: where known and missing alternate this often, regression has no clean sources left.
_SCATTERED_FLIPS = 0.08


def is_scattered(observed: Tensor) -> bool:
    """Whether the damage is everywhere, so that the whole clip must be solved together."""
    if observed.shape[-1] > 1 or min(observed.shape[1:3]) < SMALLEST:
        return True
    lines = observed[:, :: max(observed.shape[1] // SAMPLED_ROWS, 1), :, 0]
    flips = (lines[..., 1:] != lines[..., :-1]).sum((1, 2))
    # Against the rarer kind too: at a sample rate of 1 %, hardly any neighbours differ.
    scale = torch.minimum(4 * lines.sum((1, 2)), torch.full_like(flips, lines[0].numel()))
    return bool(flips.sum() > _SCATTERED_FLIPS * scale.sum())
