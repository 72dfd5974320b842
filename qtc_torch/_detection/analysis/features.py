"""What the networks see: a frame, and its residuals against the frames around it.

Dirt shows in one frame, so it leaves the same residual against every neighbour that the flow
has moved onto it. Motion that the flow lost leaves residuals that differ from each other, and
more of them nearby. A scratch holds still while the scene moves, so it shows in
the moved residuals and not in the unmoved ones. The networks learn to tell these apart.
"""

from collections.abc import Sequence
from itertools import accumulate, chain, cycle, islice, zip_longest
from typing import NamedTuple

import torch
from torch import Tensor

from ..._vision.filters import blur, detail, doubled, enlarged, extremes, pooled
from ..._vision.flow import chained, sample, sampling_grid
from .views import ROWS_POOLED, View, compressed, rows_pooled

REACH = 3  #: frames on each side that the neighbours are chosen from
MEDIAN_RESIDUAL = 6  #: its place among the channels of `Features.spots`

# The networks are trained with these as they are.
_NEIGHBOURS = 4
_FLICKER_CELL = 16  # pixels a side that share one brightness offset
_FLICKER_OUTLIER = 0.06  # of white: a residual of this size is damage, not flicker
_LEAST_DOUBT = 1.5 / 255  # of white: added to the neighbours' disagreement
_USUAL_DOUBT = 6 / 255  # of white: the disagreement at which a residual is not rescaled
_OVERHANG = 2  # pixels past the border that its last row may stand for


class Neighbour(NamedTuple):
    view: View
    step: Tensor  #: the flow to it from the frame one nearer


class Features(NamedTuple):
    spots: Tensor  #: ``(1, 14, H, W)``, for dirt and dropouts
    lines: Tensor  #: ``(1, 20, H / 8, W)``, for scratches
    residual: Tensor  #: ``(1, 1, H, W)``, against the median of the neighbours
    nearest: Tensor  #: ``(2, 1, H, W)``, against each of the nearest two
    colour: Tensor  #: ``(1, 2, H / 2, W / 2)``: the colour's residual, and its purity


class Surroundings(NamedTuple):
    """The four nearest frames of the shot, as a rule −1, +1, −2 and +2, and the flow to each."""

    views: Sequence[View]
    flows: Tensor
    two_sided: bool

    @classmethod
    def of(
        cls, own: View, before: Sequence[Neighbour], after: Sequence[Neighbour]
    ) -> "Surroundings":
        """Gather the neighbours of both sides, nearest first. In a short shot some serve twice."""
        sides = []
        for side, other in ((before, after), (after, before)):
            side = side[: min(max(_NEIGHBOURS - len(other), _NEIGHBOURS // 2), REACH)]
            sides.append(
                zip(
                    (n.view for n in side), accumulate((n.step for n in side), chained), strict=True
                )
            )
        nearest = [pair for pair in chain(*zip_longest(*sides)) if pair] or [(own, 0 * own.small)]
        views, flows = zip(*islice(cycle(nearest), _NEIGHBOURS), strict=True)
        return cls(views, torch.cat(flows), bool(before and after))


def features_of(own: View, around: Surroundings, rows: slice = slice(0, None)) -> Features:
    """Compute the features of some rows of a frame, from a multiple of `ROWS_POOLED` on."""
    grey = own.grey[..., rows, :]
    top, height = rows.start, grey.shape[-2]
    half = ..., slice(top // 2, (top + height) // 2), slice(None)
    others = torch.cat([view.grey for view in around.views])
    flows = around.flows[half]

    grid = sampling_grid(doubled(2 * flows), others, (top, 0))
    # Only the nearest two are worth the sharper, slower interpolation.
    moved = torch.cat([sample(others[:2], grid[:2], "bicubic"), sample(others[2:], grid[2:])])
    small_grid = sampling_grid(flows, own.small, (top // 2, 0))
    their_known = torch.cat([view.small[:, 1:] for view in around.views])
    usable = _usable(small_grid, their_known) * own.small[:, 1:][half].floor()

    gain, offset = _flicker(own.small[:, :1][half], pooled(moved, 2), usable)
    target = grey - doubled(offset)
    residuals = _replace_unusable(torch.addcmul(target, moved, gain, value=-1), doubled(usable))
    unmoved = torch.addcmul(target[:2], others[:2, :, rows], gain[:2], value=-1)
    unmoved *= doubled(their_known[:2][half].floor())
    median, nearest = median_of_four(residuals), grey - residuals[:2]
    least, most = extremes(torch.minimum(*nearest.split(1)), torch.maximum(*nearest.split(1)))
    disagreement = pooled((residuals[:1] - residuals[1:2]).abs_(), 2)
    signed = {
        "detail": detail(grey, 2),
        "residual against each neighbour": residuals.transpose(0, 1),
        "median residual": median,
        "excess over the nearest two, within a pixel": grey - grey.clamp(least, most),
        "residual without flow": agreed(*unmoved.split(1)),
        "surprise": _surprise(disagreement, median),
    }
    their_chroma = sample(torch.cat([view.chroma for view in around.views[:2]]), small_grid[:2])
    colour = _colour_features(own.chroma[half], their_chroma, usable[:2])
    at_half_size = {
        "colour residual, and gain in purity": compressed(colour[:, :2]),
        "speed": _speed(flows),
        "seen from one side only": 1 - usable[:1] * usable[1:2] * around.two_sided,
    }
    fine = compressed(torch.cat(list(signed.values()), 1)).mul_(own.known[..., rows, :])
    spots = torch.cat([2 * grey - 1, fine, doubled(torch.cat(list(at_half_size.values()), 1))], 1)
    bands = slice(top // ROWS_POOLED, (top + height) // ROWS_POOLED)
    ridges = [own.ridges[:, :, bands], *(view.ridges[:, :1, bands] for view in around.views)]
    lines = 2 * torch.cat([rows_pooled(spots), *ridges], 1)
    return Features(spots, lines, median, residuals[:2], colour[:, ::2])


def _usable(grid: Tensor, known: Tensor) -> Tensor:
    """1 where a neighbour has the place in view, and unmarked."""
    across, down = grid.abs().unbind(-1)
    inside = across.maximum(down)[:, None] < 1 + _OVERHANG / max(known.shape[-2:])
    return (inside & (sample(known, grid) > 0.9)).to(known.dtype)


def _flicker(grey: Tensor, moved: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Estimate each neighbour's gain, and then a smooth offset that blotches hardly affect."""
    ours, theirs = ((x * weight).mean((2, 3), keepdim=True) + 1e-3 for x in (grey, moved))
    gain = ours / theirs
    difference = pooled((grey - gain * moved).mul_(weight), 2)
    shares = pooled(weight, 2) / (1 + (difference / _FLICKER_OUTLIER).square()).square()
    cells = blur(pooled(torch.cat([difference * shares, shares], 1), _FLICKER_CELL // 4), 2)
    offset = cells[:, :1] / (cells[:, 1:] + 1e-4)
    return gain, enlarged(offset, _FLICKER_CELL // 2, grey.shape[-2:])


def _replace_unusable(residuals: Tensor, seen: Tensor) -> Tensor:
    """Replace a neighbour by the opposite one where it is out of view or marked."""
    opposite = residuals.mul_(seen).unflatten(0, (-1, 2)).flip(1).flatten(0, 1)
    return opposite.lerp_(residuals, seen)


def median_of_four(values: Tensor) -> Tensor:
    """Take the median of four by a few comparisons, and with no sort."""
    first, second = values.split(2)
    low, high = first.minimum(second), first.maximum(second)
    return low[:1].maximum(low[1:]).lerp_(high[:1].minimum(high[1:]), 0.5)


def agreed(first: Tensor, second: Tensor) -> Tensor:
    """Give the smaller of two residuals, or 0 where their signs differ."""
    return first.minimum(second).clamp_(min=0).add_(first.maximum(second).clamp_(max=0))


def _surprise(disagreement: Tensor, median: Tensor) -> Tensor:
    """Measure the median residual against how much the neighbours differ nearby."""
    doubt = doubled(blur(disagreement, 2).add_(_LEAST_DOUBT))
    return median.abs().div_(doubt).mul_(_USUAL_DOUBT)


def _colour_features(own: Tensor, nearest: Tensor, usable: Tensor) -> Tensor:
    """Measure the colour's distance from the nearer neighbour's, and its saturation."""
    purity = own.abs().sum(1, keepdim=True)
    apart = (own - nearest).abs_().sum(1, keepdim=True).mul_(usable).amin(0, keepdim=True)
    purer = (purity - nearest.abs().sum(1, keepdim=True)).mul_(usable).mean(0, keepdim=True)
    return torch.cat([apart, purer, purity], 1)


def _speed(flows: Tensor) -> Tensor:
    return flows[:2].abs().mean((0, 1), keepdim=True).sqrt_().clamp_(max=3)
