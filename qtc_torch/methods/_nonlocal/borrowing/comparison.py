"""Comparing a borrowed frame with the present one around a hole, which says how far to trust it."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...._vision.filters import blur, pooled
from ...._vision.pyramids import pyramid_fill

CELL = 4  # pixels a side that share one comparison
_PRIOR_WEIGHT = 1e-6  # of a cell that is wholly compared: how much the expected error counts


class Comparison(NamedTuple):
    """Local means for each cell. Those inside a hole are carried in from around it."""

    offset: Tensor  #: ``(N, 3, h, w)``: the present frame less the borrowed one
    error: Tensor  #: the squared difference
    share: Tensor  #: of the pixels nearby that could be compared; it is not carried in
    others: Tensor  #: the means of any further terms


def compare(
    difference: Tensor,
    compared: Tensor,
    reach: int,
    expected_error: float,
    others: Sequence[Tensor] = (),
) -> Comparison:
    """Average a ``(N, 3, H, W)`` difference where it is ``compared``, within ``reach`` cells.

    ``expected_error`` stands where the two frames have nothing in common.
    """
    squared = difference.square().mean(1, keepdim=True)
    terms = torch.cat([difference, squared, *others, torch.ones_like(squared)], 1)
    cells = blur(pooled(terms.mul_(compared), CELL), reach)
    cells[:, 3] += _PRIOR_WEIGHT * expected_error
    share = cells[:, -1:]
    means = pyramid_fill(cells[:, :-1], share + _PRIOR_WEIGHT)
    return Comparison(means[:, :3], means[:, 3:4], share, means[:, 4:])
