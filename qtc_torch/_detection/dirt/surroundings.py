"""What the frames around a candidate say: how restless its place is, and how dirty the film.

Dirt falls anywhere, whereas a flow that fails does so in one place, again and again. And where
little is surely dirt, even in the calm places, a doubtful blob is likely the scene's.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._vision.filters import blur, pooled
from ..._vision.flow import at_points
from ..analysis.logits import ScoredFrame
from ..linear import Features, above, below
from .templates import Pyramid

CONTEXT = 5  #: frames on each side that have a say
CANDIDATE = -2.3  #: the logit above which a pixel belongs to a candidate
CELL = 8  #: pixels a side over which the surroundings are summed up

# The coefficients are fitted with all of these as they are.
_LIKELY = 0.0  # the logit above which a cell is counted as likely to hold damage
_SURE = 2.0  # and as sure to
_CALM = 3 / 255  # of white: the residual under which a cell is calm
_DISTRICT = 3  # cells a side over which the wider surroundings are summed up
_LEAST_SHARE = 4e-4  # is added to a share of the cells, which keeps its logarithm finite
_LEAST_COVER = 2e-5  # the same for a share of the pixels


class Traces(NamedTuple):
    """What the frames nearby need to know of one."""

    pyramid: Pyramid
    #: ``(4, H / 8, W / 8)``: the probability of damage and the residual around each cell, and
    #: whether it holds damage that is likely, and sure
    cells: Tensor
    #: ``(2,)``: the shares of the frame under likely damage that is bright, and dark
    covers: Tensor
    #: each cell's flow to the frames before and after, in half pixels; None across a cut
    steps: tuple[Tensor | None, Tensor | None]

    @classmethod
    def of(cls, frame: ScoredFrame) -> "Traces":
        brief, residual = frame.logits.brief, frame.logits.residual
        planes = (brief > CANDIDATE).to(brief.dtype), residual, residual.abs(), brief.sigmoid()
        is_candidate, signed, size, chance = (pooled(plane, 2) for plane in planes)
        around = blur(pooled(torch.cat([chance, size], 1), CELL // 2), 2)[0]
        peaks = brief[0].unflatten(1, (-1, CELL)).amax(2).unflatten(2, (-1, CELL)).amax(3)
        cells = torch.cat([around, peaks > _LIKELY, peaks > _SURE])
        covered = torch.cat([signed > 0, signed < 0], 1) & (chance > 0.5)
        back, on = (s if s is None else pooled(s, CELL // 2)[0] for s in frame.steps)
        pyramid = Pyramid.of(torch.cat([frame.small, signed, is_candidate], 1))
        return cls(pyramid, cells, covered.to(brief.dtype).mean((0, 2, 3)), (back, on))


def features_of_the_place(centres: Tensor, own: Traces, others: Sequence[Traces]) -> Features:
    """Describe the probability of damage around each of ``(N, 2)`` places, and the speed there."""
    chances = at_points(torch.stack([one.cells[:1] for one in (own, *others)]), centres, CELL)[:, 0]
    median = chances[1:].sort(0).values[(len(others) - 1) // 2]
    now, median, mean = (
        torch.stack([chances[0], median, chances[1:].mean(0)]) + _LEAST_SHARE
    ).log()
    speeds = [at_points(step, centres, CELL).abs().sum(0) for step in own.steps if step is not None]
    return {
        "restlessness around it": now,
        "a crowd of blobs around it": above(now, 0.135),
        "restlessness here in the other frames": median,
        "other frames are very calm here": below(mean, 0.0041),
        "speed": speeds[0].maximum(speeds[-1]).log1p(),
    }


def features_of_the_film(
    signs: Tensor, faintness: Tensor, own: Traces, others: Sequence[Traces]
) -> Features:
    """Describe how much damage the frames show, for blobs of these signs and this faintness."""
    cells = torch.stack([traces.cells for traces in (own, *others)])
    likely, sure = cells[:, 2:].mean((2, 3)).sort(0).values[len(others) // 2]
    is_calm = (cells[:, 1].amin(0) < _CALM) & (cells[:, 1].mean(0) < 2 * _CALM)
    sure_if_calm = (cells[:, 3] * is_calm).mean(0).sum() / (is_calm.sum() + 20)
    # Spray and glitter crowd into a part of the frame, and dirt lies all over it.
    districts = blur(pooled(cells[1:, :1].mean(0), _DISTRICT)).flatten().sort().values
    shares = likely, sure, sure_if_calm, districts[len(districts) // 6], own.cells[2].mean()
    logarithms = (torch.stack(shares) + _LEAST_SHARE).log()[:, None].expand(-1, len(signs))
    likely, sure, sure_if_calm, cleanest, likely_now = logarithms
    bright, dark = torch.stack([traces.covers for traces in others]).mean(0)
    peers = (torch.where(signs > 0, bright, dark) + _LEAST_COVER).log()
    return {
        "few sure specks in a usual frame": below(sure, 0.0067),
        "very many likely specks in a usual frame": above(likely, 0.05),
        "very many likely specks in this frame": above(likely_now, 0.082),
        "many sure specks in the calm places": above(sure_if_calm, 0.05),
        "a part of the frame is clean": below(cleanest, 0.011),
        "faint, and no damage of its sign elsewhere": faintness * below(peers, 4.5e-5),
        "faint, among very many likely specks": faintness * above(likely, 0.05),
    }
