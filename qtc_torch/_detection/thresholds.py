"""From logits to marks: how sure the detector must be, and how far a mark spreads.

Each threshold falls as the sensitivity rises and nothing else depends on it, so a higher one never
finds less.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from .._vision.filters import greatest
from .._vision.morphology import dilated, eroded
from .analysis.logits import NEVER, Logits
from .analysis.views import ROWS_POOLED
from .dirt.candidates import Candidates
from .networks import shipped
from .scratches.lines import WANDER, mean_along


class Thresholds(NamedTuple):
    """In logits. ``python -m experiments.calibrate --scenes`` fits them, on clean footage.

    The constants below were tuned on eight early films, and thirty shots with and without damage.
    """

    blob: float = -5.75  #: asked of a blob whose fill could not show
    per_dirtiness: float = 0.3  #: less, for each unit of `_dirtiness`
    per_stake: float = 1.33  #: more, for each log of the pixels that its fill would change visibly
    per_texture: float = 0.25  #: more, for each log of the levels of detail behind it
    core: float = -1.0  #: asked of the core of a strong blob that has passed
    rim: float = -3.0  #: asked of each pixel of that core, and of its rim
    visible_rim: float = 2.0  #: more, where its residual is over `_VISIBLE_RIM`
    scratch_seed: float = 1.2  #: asked of the stretch from which a scratch grows
    scratch_spread: float = -1.5  #: asked of the rest of a faint one
    scratch_rim: float = -0.5  #: asked of the rim of a deep one


SHIPPED = Thresholds()

_LOGITS_PER_DOUBLING = 1.5  # of the sensitivity
_PEAK_SHARE = 0.36  # of the U-Net's peak logit, beside the classifier's
_OF_A_DROPOUT = 0.6  # of `per_stake`, as a streak is long whether it is sure or not
_RIM_SUPPORT = 0.5  # of the margin by which its blob passed
_IF_DRAWN = 5.2  # logits more that a candidate needs in a picture with no noise
_IMPULSE = -0.5  # the logit above which a pixel is an impulse
_SURE = 1.5  # the logit above which a candidate counts towards a frame's dirtiness
_MOST_DIRTINESS = 2.4  # the logarithm of the odds to which that dirtiness is limited
_SEED = -1.9  # the logits that some pixel of a blob must have
_AT_STAKE = 3  # visible pixels
_BLOB_FLANK = 3.0  # logits below its peak at which the mask of a blob ends
_LINE_FLANK = 3.0  # logits below its crest at which the mask of a scratch ends
_NO_NOISE = 0.3 / 255  # of white: the residual under which a pixel has no noise
_FAINTEST = 5 / 255  # of white: a candidate with a smaller residual is left
_VISIBLE_RIM = 15 / 255  # of white: the residual from which a rim pixel has another threshold
_MOSTLY = 0.75  # of a frame
_BETWEEN_STREAKS = 2  # pixels, each way, that are closed over
_SEED_REACH = 8  # pooled rows


class Marked(NamedTuple):
    where: Tensor
    margin: Tensor  #: the logits by which each pixel passed its threshold, or fell short


def leniency(sensitivity: float) -> float:
    return _LOGITS_PER_DOUBLING * math.log2(sensitivity)


def dirt_and_dropouts(
    candidates: Candidates, logits: Logits, sensitivities: tuple[float, float], asked: Thresholds
) -> tuple[Marked, Marked]:
    blobs, margins = (
        candidates.blobs,
        _margins(candidates, asked) - _IF_DRAWN * _is_drawn(logits.residual),
    )
    margin = greatest(blobs.painted(margins, NEVER), 1)  # over a rim of one pixel too
    is_dropout = dilated(blobs.painted(candidates.dropout > 0, False), 1)
    to_dirt, to_dropouts = map(leniency, sensitivities)
    passed = margin + torch.where(is_dropout, to_dropouts, to_dirt)
    # A strong blob drags the texture beside it into the candidate, so only its core is taken.
    edges = (candidates.surest - _BLOB_FLANK).clamp_(max=asked.core)
    core = logits.brief > blobs.painted(edges, -NEVER)
    # Its rim may lie on an edge of the scene, where a fill would show.
    rim_threshold = asked.rim + asked.visible_rim * (logits.residual.abs() > _VISIBLE_RIM)
    is_damage = dilated(core, 1) & (passed > 0)
    is_damage &= logits.brief.add(passed, alpha=_RIM_SUPPORT) > rim_threshold
    # Snow is here and there as bright as the scene, and a band of it goes whole all the same.
    streaks = is_dropout & (passed > 0) & (logits.brief > asked.rim + asked.visible_rim)
    streaks = eroded(dilated(streaks, _BETWEEN_STREAKS), _BETWEEN_STREAKS)
    return Marked(is_damage & ~is_dropout, margin), Marked(
        streaks | (is_damage & is_dropout), margin
    )


def _margins(candidates: Candidates, asked: Thresholds) -> Tensor:
    """Compute by how much each blob passes a threshold that rises with its harm if wrong."""
    scores = shipped("classifier", candidates.features)(candidates.features)
    caution = asked.per_stake * torch.where(candidates.dropout > 0, _OF_A_DROPOUT, 1)
    thresholds = (
        asked.blob
        - asked.per_dirtiness * _dirtiness(scores, candidates.stakes)
        + caution * candidates.stakes.log1p()
        + asked.per_texture * candidates.texture.log1p()
    )
    margins = scores + _PEAK_SHARE * candidates.surest - thresholds
    return margins.masked_fill_((candidates.peaks < _FAINTEST) | (candidates.surest < _SEED), NEVER)


def _is_drawn(residual: Tensor) -> Tensor:
    """Say whether a frame has no noise at all, as a screen or a title card has none."""
    return (residual[..., ::8, ::8].abs() < _NO_NOISE).to(residual.dtype).mean() > _MOSTLY


def _dirtiness(scores: Tensor, stakes: Tensor) -> Tensor:
    """Give the log ratio of a frame's sure blobs to its doubtful ones; 0 if it has none."""
    sure = (2 * (scores - _SURE)).sigmoid().sum() + 0.3
    doubtful = (scores.sigmoid() * (-scores).sigmoid() * (stakes > _AT_STAKE)).sum() + 0.5
    return (sure / doubtful).log().clamp(-_MOST_DIRTINESS, _MOST_DIRTINESS)


def scratches(logits: Tensor, sensitivity: float, asked: Thresholds) -> Marked:
    """Mark the scratches, following each seed along its line for as long as that shows."""
    # A long stretch that is likely is better proof than a short one that seems sure.
    along = mean_along(greatest(logits, 1, (-1,)), _SEED_REACH)
    slack, margin = leniency(sensitivity), along - asked.scratch_seed
    near = dilated(dilated(margin > -slack, _SEED_REACH, (-2,)), WANDER, (-1,))
    flank = greatest(logits, WANDER, (-1,)) - _LINE_FLANK
    edge = flank.clamp_(asked.scratch_spread, max(asked.scratch_spread, asked.scratch_rim)) - slack
    shows = interpolate(logits - edge, scale_factor=(ROWS_POOLED, 1), mode="bilinear") > 0
    near, margin = (x.repeat_interleave(ROWS_POOLED, -2) for x in (near, margin))
    return Marked(near & shows, margin)


def impulses(logits: Tensor, sensitivity: float) -> Marked:
    margin = logits - _IMPULSE
    return Marked(margin > -leniency(sensitivity), margin)
