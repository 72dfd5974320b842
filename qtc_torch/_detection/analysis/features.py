"""What the networks see: a frame, and its residuals against the frames around it.

Dirt shows in one frame, so it leaves the same residual against every neighbour that the flow
has moved onto it. Motion that the flow lost leaves residuals that differ from each other, and
more of them nearby. A scratch holds still while the scene moves, so it shows in
the moved residuals and not in the unmoved ones. The networks learn to tell these apart.
"""

from collections.abc import Callable, Sequence
from itertools import accumulate, chain, cycle, islice, zip_longest
from typing import NamedTuple

import torch
from einops import rearrange
from torch import Tensor

from ..._vision.filters import blur, detail, doubled, enlarged, extremes, pooled
from ..._vision.flow import chained, sample, sampling_grid
from ..batches import per_frame
from .views import ROWS_POOLED, View, compressed, rows_pooled

REACH = 3  #: frames on each side that the neighbours are chosen from
MEDIAN_RESIDUAL = 6  #: its place among the channels of `Features.spots`

# The networks are trained with these as they are.
_SPOTS = 14  # channels of `Features.spots`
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
    spots: Tensor  #: ``(N, 14, H, W)``, for dirt and dropouts
    lines: Tensor  #: ``(N, 20, H / 8, W)``, for scratches
    residual: Tensor  #: ``(N, 1, H, W)``, against the median of the neighbours
    nearest: Tensor  #: ``(N, 2, H, W)``, against each of the nearest two
    colour: Tensor  #: ``(N, 2, H / 2, W / 2)``: the colour's residual, and its purity


class Surroundings(NamedTuple):
    """The four nearest frames of each frame's shot, as a rule −1, +1, −2 and +2."""

    grey: Tensor  #: ``(N, 4, H, W)``
    known: Tensor  #: ``(N, 4, H / 2, W / 2)``
    ridges: Tensor  #: ``(N, 4, H / 8, W)``, the thin ones
    chroma: Tensor  #: ``(N, 2, 2, H / 2, W / 2)``, of the nearest two
    flows: Tensor  #: ``(N, 4, 2, H / 2, W / 2)``, to each
    two_sided: Tensor  #: ``(N, 1, 1, 1)``

    @classmethod
    def of(
        cls, frames: Sequence[tuple[Sequence[Neighbour], View, Sequence[Neighbour]]]
    ) -> "Surroundings":
        """Gather the neighbours before and after each frame, which come nearest first."""
        nearest = [_nearest(*frame) for frame in frames]

        def gather(part: Callable[[Neighbour], Tensor], count: int = _NEIGHBOURS) -> Tensor:
            parts = [part(one) for row in nearest for one in row[:count]]
            return torch.cat(parts).unflatten(0, (-1, count))

        grey = gather(lambda one: one.view.grey[:, 0])
        return cls(
            grey,
            gather(lambda one: one.view.small[:, 1]),
            gather(lambda one: one.view.ridges[:, 0]),
            gather(lambda one: one.view.chroma, 2),
            gather(lambda one: one.step),
            per_frame([bool(before and after) for before, _, after in frames], grey),
        )


def _nearest(before: Sequence[Neighbour], own: View, after: Sequence[Neighbour]) -> list[Neighbour]:
    """Choose four neighbours, each with the whole flow to it. In a short shot some serve twice."""
    sides = []
    for side, other in ((before, after), (after, before)):
        side = side[: min(max(_NEIGHBOURS - len(other), _NEIGHBOURS // 2), REACH)]
        flows = accumulate((one.step for one in side), chained)
        sides.append(map(Neighbour, (one.view for one in side), flows))
    nearest = list(filter(None, chain(*zip_longest(*sides)))) or [Neighbour(own, 0 * own.small)]
    return list(islice(cycle(nearest), _NEIGHBOURS))


class _Pair(NamedTuple):
    """A frame compared with two of its neighbours, each of which has a channel."""

    residuals: Tensor
    usable: Tensor  #: at half the size
    small_grid: Tensor  #: where the flow leads, at half the size
    target: Tensor  #: the frame less the neighbour's flicker offset
    gain: Tensor  #: the neighbour's flicker gain


def features_of(
    own: View, around: Surroundings, rows: slice = slice(0, None), dtype: torch.dtype | None = None
) -> Features:
    """Compute the features of some rows of N frames, from a multiple of `ROWS_POOLED` on.

    ``dtype`` is that in which the network will take `Features.spots`.
    """
    grey, known = own.grey[..., rows, :], own.known[..., rows, :]
    top, height = rows.start, grey.shape[-2]
    half = ..., slice(top // 2, (top + height) // 2), slice(None)

    def compare(pair: slice, mode: str) -> _Pair:
        flows = around.flows[half][:, pair].flatten(0, 1)
        theirs, their_known = (_singly(part[:, pair]) for part in (around.grey, around.known))
        grid = sampling_grid(flows, theirs, (top, 0), is_halved=True)
        moved = _in_pairs(sample(theirs, grid, mode))
        small_grid = sampling_grid(flows, own.small, (top // 2, 0))
        usable = _in_pairs(_usable(small_grid, their_known)) * own.small[:, 1:][half].floor()
        gain, offset = _flicker(own.small[:, :1][half], pooled(moved, 2), usable)
        target = grey - doubled(offset)
        residuals = _replace_unusable(torch.addcmul(target, moved, gain, value=-1), doubled(usable))
        return _Pair(residuals, usable, small_grid, target, gain)

    # Only the nearest two are worth the sharper, slower interpolation.
    near, far = compare(slice(2), "bicubic"), compare(slice(2, 4), "bilinear").residuals
    unmoved = torch.addcmul(near.target, around.grey[:, :2, rows], near.gain, value=-1)
    unmoved *= doubled(around.known[:, :2][half].floor())
    median, (first, second) = median_of_four(near.residuals, far), near.residuals.split(1, 1)
    least, most = extremes(grey - first.maximum(second), grey - first.minimum(second))
    signed = {
        "detail": detail(grey, 2),
        "residual against each of the nearest two": near.residuals,
        "residual against each of the other two": far,
        "median residual": median,
        "excess over the nearest two, within a pixel": grey - grey.maximum(least).minimum(most),
        "residual without flow": agreed(*unmoved.split(1, 1)),
        "surprise": _surprise(pooled((first - second).abs_(), 2), median),
    }
    their_chroma = sample(around.chroma.flatten(0, 1), near.small_grid).unflatten(0, (-1, 2))
    colour = _colour_features(own.chroma[half], their_chroma, near.usable)
    at_half_size = {
        "colour residual, and gain in purity": compressed(colour[:, :2]),
        "speed": _speed(around.flows[half][:, :2]),
        "seen from one side only": 1 - near.usable.prod(1, keepdim=True) * around.two_sided,
    }
    fine = (compressed(planes).mul_(known) for planes in signed.values())
    spots, lines = grey.new_empty(len(grey), _SPOTS, *grey.shape[2:], dtype=dtype), list[Tensor]()
    # Each part is used up while it is in the cache.
    for part in chain([2 * grey - 1], fine, map(doubled, at_half_size.values())):
        done = sum(one.shape[1] for one in lines)
        spots[:, done : done + part.shape[1]] = part
        lines.append(rows_pooled(part))
    bands = slice(top // ROWS_POOLED, (top + height) // ROWS_POOLED)
    lines += own.ridges[:, :, bands], around.ridges[:, :, bands]
    return Features(spots, 2 * torch.cat(lines, 1), median, near.residuals, colour[:, ::2])


def _singly(pairs: Tensor) -> Tensor:
    return rearrange(pairs, "n pair h w -> (n pair) 1 h w")


def _in_pairs(images: Tensor) -> Tensor:
    return rearrange(images, "(n pair) 1 h w -> n pair h w", pair=2)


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
    offset = cells[:, :2] / (cells[:, 2:] + 1e-4)
    return gain, enlarged(offset, _FLICKER_CELL // 2, grey.shape[-2:])


def _replace_unusable(residuals: Tensor, seen: Tensor) -> Tensor:
    """Replace a neighbour by the opposite one where it is out of view or marked."""
    opposite = residuals.mul_(seen).flip(1)
    return opposite.lerp_(residuals, seen)


def median_of_four(first: Tensor, second: Tensor) -> Tensor:
    """Take the median of the channels of two ``(N, 2, H, W)``, by comparisons and with no sort."""
    low, high = first.minimum(second), first.maximum(second)
    return torch.maximum(*low.split(1, 1)).lerp_(torch.minimum(*high.split(1, 1)), 0.5)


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
    apart = (own[:, None] - nearest).abs_().sum(2).mul_(usable).amin(1, keepdim=True)
    purer = (purity - nearest.abs().sum(2)).mul_(usable).mean(1, keepdim=True)
    return torch.cat([apart, purer, purity], 1)


def _speed(flows: Tensor) -> Tensor:
    return flows.abs().mean((1, 2))[:, None].sqrt_().clamp_(max=3)
