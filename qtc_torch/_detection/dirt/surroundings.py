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


class Look(NamedTuple):
    """What the surroundings need to know of N blobs."""

    centres: Tensor  #: ``(N, 2)``: the pixel of each that is nearest to its middle
    is_bright: Tensor  #: it is brighter than the frames around
    is_a_coloured_spot: Tensor  #: it is neither grey nor a dropout
    faintness: Tensor


def features_of_the_surroundings(look: Look, own: Traces, others: Sequence[Traces]) -> Features:
    """Describe how restless each blob's place is, and how much damage the frames show."""
    now, usually, on_average = _chances_around(look.centres, own, others)
    steps = [at_points(step, look.centres, CELL) for step in own.steps if step is not None]
    likely, sure, sure_if_calm, cleanest = _dirtiness(own, others).expand(-1, len(now))
    bright, dark = (torch.stack([one.covers for one in others]).mean(0) + _LEAST_COVER).log()
    peers = bright.where(look.is_bright, dark)
    few_sure = below(sure, 0.0067)
    # Spray, glitter and balls are bright and have a colour, and dirt is of both signs.
    may_glitter = (look.is_bright & look.is_a_coloured_spot) * above(bright - dark, 1.65)
    return {
        "restlessness around it": now,
        "a crowd of blobs around it": above(now, 0.135),
        "restlessness here in the other frames": usually,
        "speed": steps[0].abs().sum(0).maximum(steps[-1].abs().sum(0)).log1p(),
        "few sure specks in a usual frame": few_sure,
        "very many likely specks in a usual frame": above(likely, 0.05),
        "many sure specks in the calm places": above(sure_if_calm, 0.05),
        "a part of the frame is clean": below(cleanest, 0.011),
        "still place in a clean film": below(on_average, 0.0041) * few_sure,
        "faint, and no damage of its sign elsewhere": look.faintness * below(peers, 4.5e-5),
        "may be glitter, and is strong": may_glitter * (1 - look.faintness).clamp(min=0),
        "may be glitter, among many sure specks": may_glitter * above(sure, 0.0015),
    }


def _chances_around(centres: Tensor, own: Traces, others: Sequence[Traces]) -> Tensor:
    """Give the log probability of damage there: now, and the others' median and mean."""
    chances = at_points(torch.stack([one.cells[:1] for one in (own, *others)]), centres, CELL)[:, 0]
    median = chances[1:].sort(0).values[(len(others) - 1) // 2]
    return (torch.stack([chances[0], median, chances[1:].mean(0)]) + _LEAST_SHARE).log()


def _dirtiness(own: Traces, others: Sequence[Traces]) -> Tensor:
    """Give ``(4, 1)`` log shares of damage: likely, sure, sure if calm, and in a clean district."""
    cells = torch.stack([traces.cells for traces in (own, *others)])
    likely, sure = cells[:, 2:].mean((2, 3)).sort(0).values[len(others) // 2]
    is_calm = (cells[:, 1].amin(0) < _CALM) & (cells[:, 1].mean(0) < 2 * _CALM)
    sure_if_calm = (cells[:, 3] * is_calm).mean(0).sum() / (is_calm.sum() + 20)
    # Spray and glitter crowd into a part of the frame, and dirt lies all over it.
    districts = blur(pooled(cells[1:, :1].mean(0), _DISTRICT)).flatten().sort().values
    shares = likely, sure, sure_if_calm, districts[len(districts) // 6]
    return (torch.stack(shares) + _LEAST_SHARE).log()[:, None]
