"""What the frames around a candidate say: how restless its place is, and how dirty the film.

Dirt falls anywhere, whereas a flow that fails does so in one place, again and again. And where
little is surely dirt, even in the calm places, a doubtful blob is likely the scene's.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._vision.filters import blur, pooled
from ..analysis.logits import ScoredFrames
from ..linear import Features, above, below
from ..neighbours import Neighbours, mean_of, median_of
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
    """What the search for dirt in the frames nearby needs to know of each frame of a batch."""

    pyramid: Pyramid
    #: ``(B, 4, H / 8, W / 8)``: the probability of damage and the residual around each cell, and
    #: whether it holds damage that is likely, and sure
    cells: Tensor
    #: ``(B, 2)``: the shares of the frame under likely damage that is bright, and dark
    covers: Tensor
    #: ``(B, 2, 2, H / 8, W / 8)``: each cell's flow backward and forward, in half pixels
    steps: Tensor

    @classmethod
    def of(cls, frames: ScoredFrames) -> "Traces":
        brief, residual = frames.logits.brief, frames.logits.residual
        planes = (brief > CANDIDATE).to(brief.dtype), residual, residual.abs(), brief.sigmoid()
        is_candidate, signed, size, chance = (pooled(plane, 2) for plane in planes)
        around = blur(pooled(torch.cat([chance, size], 1), CELL // 2), 2)
        peaks = brief.unflatten(2, (-1, CELL)).amax(3).unflatten(3, (-1, CELL)).amax(4)
        cells = torch.cat([around, peaks > _LIKELY, peaks > _SURE], 1)
        covered = torch.cat([signed > 0, signed < 0], 1) & (chance > 0.5)
        steps = pooled(frames.steps.flatten(1, 2), CELL // 2).unflatten(1, (2, 2))
        pyramid = Pyramid.of(torch.cat([frames.small, signed, is_candidate], 1))
        return cls(pyramid, cells, covered.to(brief.dtype).mean((2, 3)), steps)


class Look(NamedTuple):
    """What the surroundings need to know of N blobs."""

    frames: Tensor  #: the place of each blob's frame in the batch
    centres: Tensor  #: ``(N, 2)``: the pixel of each that is nearest to its middle
    is_bright: Tensor  #: it is brighter than the frames around
    is_a_coloured_spot: Tensor  #: it is neither grey nor a dropout
    faintness: Tensor


def at_cells(cells: Tensor, frames: Tensor, points: Tensor) -> Tensor:
    """Read ``(B, …, H / 8, W / 8)`` at ``(N, 2)`` pixels of these frames, as ``(N, …)``."""
    row, column = (points / CELL).long().unbind(1)
    height, width = cells.shape[-2:]
    return cells[frames, ..., row.clamp(0, height - 1), column.clamp(0, width - 1)]


def features_of_the_surroundings(look: Look, around: Neighbours[Traces]) -> Features:
    """Describe how restless each blob's place is, and how much damage the frames show."""
    cells = around.stack(lambda one: one.cells, with_own=True)
    now, usually, on_average = _chances_around(look, cells, around.counted)
    steps = at_cells(around.own.steps, look.frames, look.centres)
    likely, sure, sure_if_calm, cleanest = _dirtiness(cells, around)[:, look.frames]
    covers = mean_of(around.stack(lambda one: one.covers), around.counted)
    bright, dark = (covers + _LEAST_COVER).log()[look.frames].unbind(1)
    peers = bright.where(look.is_bright, dark)
    few_sure = below(sure, 0.0067)
    # Spray, glitter and balls are bright and have a colour, and dirt is of both signs.
    may_glitter = (look.is_bright & look.is_a_coloured_spot) * above(bright - dark, 1.65)
    return {
        "restlessness around it": now,
        "a crowd of blobs around it": above(now, 0.135),
        "restlessness here in the other frames": usually,
        "speed": steps.abs().sum(2).amax(1).log1p(),
        "few sure specks in a usual frame": few_sure,
        "very many likely specks in a usual frame": above(likely, 0.05),
        "many sure specks in the calm places": above(sure_if_calm, 0.05),
        "a part of the frame is clean": below(cleanest, 0.011),
        "still place in a clean film": below(on_average, 0.0041) * few_sure,
        "faint, and no damage of its sign elsewhere": look.faintness * below(peers, 4.5e-5),
        "may be glitter, and is strong": may_glitter * (1 - look.faintness).clamp(min=0),
        "may be glitter, among many sure specks": may_glitter * above(sure, 0.0015),
    }


def _chances_around(look: Look, cells: Tensor, counted: Tensor) -> Tensor:
    """Give the log probability of damage at each blob: now, and the others' median and mean."""
    chances = at_cells(cells[:, :, 0].transpose(0, 1), look.frames, look.centres).T
    others = chances[1:], counted[:, look.frames]
    return (torch.stack([chances[0], median_of(*others), mean_of(*others)]) + _LEAST_SHARE).log()


def _dirtiness(cells: Tensor, around: Neighbours[Traces]) -> Tensor:
    """Give ``(4, B)`` log shares of damage: likely, sure, sure if calm, and in a clean district."""
    counted = around.counted_with_own
    likely, sure = median_of(cells[:, :, 2:].mean((3, 4)), counted).unbind(1)
    residuals = cells[:, :, 1]
    is_calm = (residuals.amin(0) < _CALM) & (mean_of(residuals, counted) < 2 * _CALM)
    sure_in_calm = (mean_of(cells[:, :, 3], counted) * is_calm).sum((1, 2))
    # Spray and glitter crowd into a part of the frame, and dirt lies all over it.
    chances = mean_of(cells[1:, :, :1], around.counted)
    districts = blur(pooled(chances, _DISTRICT)).flatten(1).sort().values
    cleanest = districts[:, districts.shape[1] // 6]
    shares = likely, sure, sure_in_calm / (is_calm.sum((1, 2)) + 20), cleanest
    return (torch.stack(shares) + _LEAST_SHARE).log()
