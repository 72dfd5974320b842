"""From the network's logits of a scratch to marks, with a look at more frames than it has.

A deep scratch on a plain ground drags the optical flow along, and then looks like a pole in each
frame by itself. But over a dozen frames only a pole keeps its place in the scene.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from .._vision.filters import blur, greatest
from .._vision.flow import warp
from .._vision.morphology import dilated
from .thresholds import Marked, Thresholds, leniency
from .views import ROWS_POOLED

# Tuned on scratches over thirty shots and the paper's clips, and on eight early films.
_ROWS, _COLUMNS = 8, 4  # how far a line reaches from a seed, in pooled rows; and how far it wanders
_UNSUPPORTED, _SUPPORT_GAIN, _MOST_SUPPORT, _DOUBT = -6.0, 2.5, 7.0, 8.0  # logits
# Each sets in between two values of a `compressed` ridge.
_DEEP, _STRAYS, _PINNED = (0.8, 1.1), (0.10, 0.15), (0.015, 0.05)


class Lines(NamedTuple):
    """One frame's, each ``(1, 1, H / 8, W)``."""

    logits: Tensor
    ridges: Tensor
    #: ``(2,)`` pixels that most of the scene moves to the frames before and after; None at a cut
    drifts: tuple[Tensor | None, Tensor | None]


def scratches(
    own: Lines,
    before: Sequence[Lines],
    after: Sequence[Lines],
    sensitivity: float,
    asked: Thresholds,
) -> Marked:
    """A seed is a stretch of line, and the mark follows it for as long as it shows.

    The others are of the same shot, nearest first.
    """
    logits, slack = own.logits, leniency(sensitivity)
    support = _support(own, before, after, asked.scratch_seed) if before or after else 0 * logits
    margin = blur(logits) + support - asked.scratch_seed
    near = dilated(dilated(margin > -slack, _ROWS, (-2,)), _COLUMNS, (-1,))
    crest = greatest(logits, _COLUMNS, (-1,))
    spread = asked.scratch_spread - slack
    near &= crest + support > spread
    edge = (crest - asked.scratch_flank).clamp(max=spread).maximum(spread - support.relu())
    shows = interpolate(logits - edge, scale_factor=(ROWS_POOLED, 1), mode="bilinear") > 0
    near, margin = (x.repeat_interleave(ROWS_POOLED, -2) for x in (near, margin))
    return Marked(near & shows, margin)


def _support(own: Lines, before: Sequence[Lines], after: Sequence[Lines], seed: float) -> Tensor:
    """Logits for a deep line that is suspect throughout and strays; against a pinned one."""
    logits = torch.cat([lines.logits for lines in (own, *before, *after)])
    usual = _along(greatest(logits, _COLUMNS, (-1,)).clamp_(max=seed).mean(0, keepdim=True), _ROWS)
    suspicion = (_SUPPORT_GAIN * (usual - _UNSUPPORTED)).clamp_(0, _MOST_SUPPORT)
    others = torch.cat([lines.ridges for lines in (*before, *after)])
    straying = _left_of(own.ridges, _moved_with_the_scene(others, own, before, after))
    depth = _along(greatest(torch.cat([own.ridges, -own.ridges]), 1, (-1,)), 2 * _ROWS).amax(0)
    deep = _ramp(greatest(depth, 2, (-1,)), *_DEEP)
    doubt = _DOUBT * (1 - _ramp(straying.minimum(_left_of(own.ridges, others)), *_PINNED))
    return suspicion * deep * _ramp(straying, *_STRAYS) - doubt


def _moved_with_the_scene(
    ridges: Tensor, own: Lines, before: Sequence[Lines], after: Sequence[Lines]
) -> Tensor:
    shifts: list[Tensor] = []
    for way, side in enumerate((before, after)):
        steps = (lines.drifts[way] for lines in (own, *side)[:-1])
        shifts += accumulate(step for step in steps if step is not None)
    moves = torch.stack(shifts)[..., None, None]
    moves[:, 0] /= ROWS_POOLED
    return warp(ridges, moves.expand(-1, -1, *ridges.shape[-2:]))


def _left_of(ridges: Tensor, others: Tensor) -> Tensor:
    """How much of each line is left when those of the other frames are taken away."""
    left = _along(ridges - others, 2).abs_().mean(0, keepdim=True)
    return _along(avg_pool2d(left, (1, 7), 1, (0, 3)), _ROWS)


def _ramp(values: Tensor, start: float, end: float) -> Tensor:
    return ((values - start) / (end - start)).clamp_(0, 1)


def _along(images: Tensor, reach: int) -> Tensor:
    """The mean of the rows within ``reach``."""
    rows = torch.arange(images.shape[-2], device=images.device)
    near = ((rows - rows[:, None]).abs() <= reach).to(images.dtype)
    return near / near.sum(1, keepdim=True) @ images
