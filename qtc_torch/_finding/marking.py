"""From log odds to marks: how sure the search must be, and how far a mark spreads.

Each bar falls as the sensitivity rises and nothing else depends on it, so a higher one never
finds less.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._vision.filters import greatest
from .._vision.morphology import dilated
from .network import shipped
from .odds import NEVER, Odds
from .suspects import Suspects

# Tuned on eight early films, thirty shots with and without dirt, and the paper's clips.
_ODDS_PER_DOUBLING = 1.5  # of the sensitivity
_PEAK_SHARE = 0.3  # of the first network's log odds, beside the verdict's
_BAR = -4.15  # asked of a blob whose fill could not show
_PER_PIXELS, _PER_TEXTURE = 1.08, 0.25  # more, with the logarithms of what a fill puts at stake
_OF_A_DROPOUT = 0.08  # of the first of those, as a streak is long whether it is sure or not
_PER_DIRTINESS, _MOST_DIRTINESS = 0.27, 2.4
_IF_DRAWN, _NO_NOISE, _MOSTLY = 3.0, 0.3 / 255, 0.75
_IMPULSE_BAR = -0.5
_FAINTEST = 6 / 255
_SURE, _AT_STAKE = 1.5, 3  # a blob's log odds, and its visible pixels
_RIM_BAR, _VISIBLE_RIM, _RIM_LEVELS, _RIM_SUPPORT = -2.6, 2.0, 15 / 255, 0.4


class Marked(NamedTuple):
    where: Tensor
    margin: Tensor  #: the log odds by which each pixel passed its bar, or fell short


def leniency(sensitivity: float) -> float:
    return _ODDS_PER_DOUBLING * math.log2(sensitivity)


def dirt_and_dropouts(suspects: Suspects, odds: Odds, sensitivity: float) -> tuple[Marked, Marked]:
    blobs, margins = suspects.blobs, _margins(suspects) - _IF_DRAWN * _is_drawn(odds.residual)
    margin = greatest(blobs.painted(margins, NEVER), 1)  # over a rim of one pixel too
    passed = margin + leniency(sensitivity)
    # The rim may lie on an edge of the scene, where a fill would show.
    rim_bar = _RIM_BAR + _VISIBLE_RIM * (odds.residual.abs() > _RIM_LEVELS)
    guilty = (passed > 0) & (odds.brief.add(passed, alpha=_RIM_SUPPORT) > rim_bar)
    is_dropout = dilated(blobs.painted(suspects.dropout > 0, False), 1)
    return Marked(guilty & ~is_dropout, margin), Marked(guilty & is_dropout, margin)


def _margins(suspects: Suspects) -> Tensor:
    """A blob must be surer the more its fill would change, and the cleaner its picture seems."""
    verdicts = shipped("verdict", suspects.cues)(suspects.cues)
    caution = _PER_PIXELS - _PER_DIRTINESS * _dirtiness(verdicts, suspects.stakes)
    caution = torch.where(suspects.dropout > 0, _OF_A_DROPOUT * caution, caution)
    bars = _BAR + caution * suspects.stakes.log1p() + _PER_TEXTURE * suspects.texture.log1p()
    margins = verdicts + _PEAK_SHARE * suspects.surest - bars
    return margins.masked_fill_(suspects.peaks < _FAINTEST, NEVER)


def _is_drawn(residual: Tensor) -> Tensor:
    """A screen or a title card has no noise at all, and so has not been through film or tape."""
    return (residual[..., ::8, ::8].abs() < _NO_NOISE).to(residual.dtype).mean() > _MOSTLY


def _dirtiness(verdicts: Tensor, stakes: Tensor) -> Tensor:
    """The log ratio of a picture's sure blobs to its doubtful ones: about 0 where it has none."""
    sure = (2 * (verdicts - _SURE)).sigmoid().sum() + 0.3
    doubtful = (verdicts.sigmoid() * (-verdicts).sigmoid() * (stakes > _AT_STAKE)).sum() + 0.5
    return (sure / doubtful).log().clamp(-_MOST_DIRTINESS, _MOST_DIRTINESS)


def impulses(odds: Tensor, sensitivity: float) -> Marked:
    margin = odds - _IMPULSE_BAR
    return Marked(margin > -leniency(sensitivity), margin)
