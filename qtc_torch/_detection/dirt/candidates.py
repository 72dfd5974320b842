"""The blobs that may be dirt or dropouts, and marking those that the linear models accept.

The U-Net sees a few dozen pixels of five frames, and there a ball looks like a blotch. The features
add what it cannot see: whether the blob recurs, how restless its place is over a longer time, and
how dirty the rest of the film is.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._vision.blobs import Blobs
from ..._vision.filters import detail, doubled, greatest
from ..._vision.morphology import dilated, eroded
from .. import coefficients
from ..analysis.logits import Logits, ScoredFrames
from ..linear import Features, above, below, margins
from ..marking import NEVER, Marked, leniency
from ..neighbours import Neighbours
from .recurrence import recurrence_features
from .surroundings import CANDIDATE, Look, Traces, features_of_the_surroundings

# The coefficients are fitted with all of these as they are.
_SEED = -1.9  # the logit that some pixel of a candidate must have
_FAINTEST = 5 / 255  # of white: the residual that some pixel of it must have
_VISIBLE = 20 / 255  # of white: a residual that a viewer would see
_FILL_ERROR = 2 / 255  # of white: by how much a fill is off, even where the neighbours agree
_OF_COLOUR = 0.5  # of a colour residual, which shows as much as one of grey
_NO_NOISE = 0.3 / 255  # of white: the residual under which a pixel has no noise
_CORE = -1.0  # the logit that the core of a strong blob must have
_FLANK = 3.0  # logits below its peak at which the core of a weaker blob ends
_RIM = -4.5  # the logit that each pixel of the core, and of its rim, must have
_VISIBLE_RIM = 15 / 255  # of white: the residual from which a pixel must have more
_IF_VISIBLE = 2.0  # logits more, since the rim may lie on an edge of the scene
_RIM_LENIENCY = 0.5  # of the logits by which the sensitivity lowers a blob's threshold
_BORDER = 2  # pixels that make the frame's edge
_MOST_OF_AN_EDGE = 0.5  # of the frame's side: a blob so long, on its edge, is the frame line
_BETWEEN_STREAKS = 2  # pixels, each way, that are closed over


class Candidates(NamedTuple):
    """The N blobs of a batch of frames."""

    features: Features
    is_plausible: Tensor  #: ``(N,)``: False for a blob too faint or too unlikely to be judged
    is_dropout: Tensor  #: ``(N,)``
    #: ``(N,)``: on the frame's edge, it is the frame line, or lies where no other frame reaches
    is_border: Tensor
    changed: Tensor  #: ``(N,)``: how many pixels its repair would change visibly
    owners: Tensor  #: ``(B, 1, H, W)``: each blob's number from 1, on it and on its rim; else 0
    outline: Tensor  #: ``(B, 1, H, W)``: logits that are above 0 where a repair would reach

    def margins(self) -> Tensor:
        as_dirt, as_dropout = margins(self.features, coefficients.DIRT, coefficients.DROPOUTS)
        margin = as_dropout.where(self.is_dropout, as_dirt)
        return margin.masked_fill_(~self.is_plausible | self.is_border, NEVER)


def find_candidates(frames: ScoredFrames, around: Neighbours[Traces]) -> Candidates | None:
    """Find the candidate blobs in a batch of frames, and describe them."""
    logits, blobs = frames.logits, Blobs(frames.logits.brief > CANDIDATE)
    if not blobs.count:
        return None
    shape = _Shape.of(blobs, frames)
    look, shorter_side = shape.look, around.sides.amin(0)[shape.look.frames]
    numbers = torch.arange(1, blobs.count + 1, device=shape.peaks.device).to(shape.peaks.dtype)
    owners = greatest(blobs.painted(numbers, 0), 1).long()
    outline = _outline(blobs, shape.peak_logits, logits)
    changed = _changed_visibly(logits, owners * (outline > 0), blobs.count)
    is_plausible = (shape.peaks > _FAINTEST) & (shape.peak_logits > _SEED)
    noiseless = (logits.residual[..., ::8, ::8].abs() < _NO_NOISE).to(changed.dtype).mean((1, 2, 3))
    features = {
        **shape.features,
        "area that a repair would change": changed.log1p(),
        **recurrence_features(
            look.frames, look.centres, shape.widths, shape.peaks * is_plausible, around
        ),
        **features_of_the_surroundings(look, around),
        "frames on the shorter side": shorter_side.clamp(max=2).to(changed.dtype),
        "over 30 % of the frame has no noise": (noiseless - 0.3).clamp(min=0)[look.frames],
    }
    # At a shot's end no frame shows what a pan takes out of view, so a residual of 0 is no comfort.
    is_blind = shape.touches_the_edge & (changed == 0) & (shorter_side == 0)
    is_border = shape.is_frame_line | is_blind
    return Candidates(
        features, is_plausible, shape.dropout > 0, is_border, changed, owners, outline
    )


def mark_dirt_and_dropouts(
    candidates: Candidates, logits: Logits, to_dirt: float, to_dropouts: float
) -> tuple[Marked, Marked]:
    """Mark the candidates that pass at these sensitivities."""
    margin = pad(candidates.margins(), (1, 0), value=NEVER).take(candidates.owners)
    is_dropout = pad(candidates.is_dropout, (1, 0)).take(candidates.owners)
    slack = torch.where(is_dropout, leniency(to_dropouts), leniency(to_dirt))
    passes = margin > -slack
    is_damage = passes & (candidates.outline > -_RIM_LENIENCY * slack)
    # Snow is here and there as bright as the scene, and a band of it goes whole all the same.
    streaks = is_dropout & passes & (logits.brief > _CORE)
    streaks = eroded(dilated(streaks, _BETWEEN_STREAKS), _BETWEEN_STREAKS)
    dirt, dropouts = is_damage & ~is_dropout, streaks | (is_damage & is_dropout)
    return Marked(dirt, margin), Marked(dropouts, margin)


def _outline(blobs: Blobs, peak_logits: Tensor, logits: Logits) -> Tensor:
    """A strong blob drags the texture beside it in, so only its core and one pixel more count."""
    core = logits.brief > blobs.painted((peak_logits - _FLANK).clamp_(max=_CORE), -NEVER)
    asked = _RIM + _IF_VISIBLE * (logits.residual.abs() > _VISIBLE_RIM)
    return (logits.brief - asked).masked_fill_(~dilated(core, 1), NEVER)


def _changed_visibly(logits: Logits, owners: Tensor, count: int) -> Tensor:
    change = logits.residual.abs().add_(doubled(logits.colour[:, :1]), alpha=_OF_COLOUR)
    owners = owners.mul_(change > _VISIBLE - _FILL_ERROR).flatten()
    counts = owners.new_zeros(count + 1).scatter_add_(0, owners, torch.ones_like(owners))
    return counts[1:].to(change.dtype)


class _Shape(NamedTuple):
    """What the frame itself says of each blob."""

    look: Look
    widths: Tensor
    peaks: Tensor  #: its greatest residual
    peak_logits: Tensor
    dropout: Tensor  #: the logit that it is a dropout, and not dirt
    is_frame_line: Tensor
    touches_the_edge: Tensor  #: of the frame
    features: Features

    @classmethod
    def of(cls, blobs: Blobs, frames: ScoredFrames) -> "_Shape":
        logits = frames.logits
        brief, dropout, residual = map(
            blobs.at_pixels, (logits.brief, logits.dropout, logits.residual)
        )
        times, rows, columns = blobs.places
        at_half_size = times, slice(None), rows // 2, columns // 2
        grey, (tint, purity) = frames.small[at_half_size][:, 0], logits.colour[at_half_size].T
        y, x = rows.to(grey.dtype), columns.to(grey.dtype)
        size = residual.abs().maximum(_OF_COLOUR * tint)
        visible = (size / _VISIBLE).clamp(max=1) ** 4
        # The core's colour is taken where it is strongest, as its rim takes in the scene.
        strength = (size / _VISIBLE).square() + 0.02
        cores = blobs.mean(strength * torch.stack([purity, tint, grey])) / blobs.mean(strength)
        # A star that twinkles leaves a residual too, but the frames around have a point there.
        beneath = blobs.at_pixels(detail(frames.grey.to(grey.dtype) / 255 - logits.residual, 2))
        terms = y, x, dropout, residual, size, grey, visible, visible * brief
        means = blobs.mean(torch.stack([*terms, beneath * residual, residual**2]))
        dropout, signs, mean_size, grey, visible, visible_logit, overlap, energy = means[2:]
        peak_logits, peaks, bottom, right, up, back = blobs.greatest(
            torch.stack([brief, size, y, x, -y, -x])
        )
        areas, tall, wide = blobs.areas.to(grey.dtype), bottom + up + 1, right + back + 1
        last_row, last_column = (side // frames.factor - 1 for side in frames.colour.shape[-2:])
        deepest = torch.stack([bottom, right, last_row + up, last_column + back]).amin(0)
        nearest = torch.stack([-up, -back, last_row - bottom, last_column - right]).amin(0)
        is_long = (wide / (last_column + 1)).maximum(tall / (last_row + 1)) > _MOST_OF_AN_EDGE
        is_frame_line = is_long & (deepest < _BORDER)
        visible_logit = visible_logit / (visible + 0.02)
        visible_area, peak, mean, purity, tint = torch.stack(
            [visible * areas, 255 * peaks, 255 * mean_size, *(255 * cores[:2])]
        ).log1p()
        faintness, greyness = below(peak, 90), below(purity, 4.5)
        features = {
            "logit of its visible part": visible_logit,
            "that logit, over 0.5": (visible_logit - 0.5).clamp(min=0),
            "logit of a dropout, over -3": (dropout + 3).clamp(min=0),
            "visible area": visible_area,
            "next to no visible area": below(visible_area, 1.65),
            "peak residual under 90 levels": faintness,
            "mean residual over 55 levels": above(mean, 55),
            "brightness of its core": cores[2],
            "darker than 80 % of white": (0.8 - grey).clamp(min=0),
            "next to no colour": greyness,
            "change of colour over 7 levels": above(tint, 7.4),
            "the frames around have a point here": (overlap / (energy + 1e-5) - 0.05).clamp(0, 1),
        }
        # A streak or a hair is matched by a part, at the size that suits its thickness.
        extent = tall.maximum(wide)
        widths = extent.minimum(2.5 * areas / extent)
        centres = blobs.nearest_to(means[:2]).to(grey.dtype)
        is_coloured_spot = (greyness == 0) & (dropout <= 0)
        look = Look(blobs.greatest(times), centres, signs > 0, is_coloured_spot, faintness)
        return cls(look, widths, peaks, peak_logits, dropout, is_frame_line, nearest <= 0, features)
