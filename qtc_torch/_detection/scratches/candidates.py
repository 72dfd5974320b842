"""The straight lines that may be scratches, and marking those that the linear model accepts.

A line is judged whole, from the top of the frame to the bottom and over the frames around. So a
scratch that shows only here and there on a busy scene is taken, and a stretch of a grid is not.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

from ..._vision.filters import greatest
from .. import coefficients
from ..analysis.views import ROWS_POOLED, compressed
from ..linear import Features, above, below, margins
from ..marking import NEVER, Marked, leniency
from ..neighbours import Neighbours, least_of, mean_of
from ..networks import run_quickly
from .lines import WANDER, Lines, Others, scratch_features

# The coefficients are fitted with all of these as they are.
_STEEPEST = 0.035  # columns for each row: a scratch is within 2° of upright
_COLUMNS_FOR_EACH = 32  # columns of the frame for each line that is judged
_FEWEST_LINES = 4  # that are judged, however narrow the frame
_APART = 3  # columns within which only the better of two lines is judged
_WIDEST_LOGITS = 8.0  # to which the network's are clamped
_STRETCH = 8  # pooled rows on each side that make a stretch
_PLAUSIBLE = -3.5  # the mean logit that some stretch of a line must have
_TALLEST = 256  # rows: a taller frame's lengths are scaled to this, or it would inflate them
_STILL = "quite still"  # the name of a feature
_CORE = slice(WANDER - 1, WANDER + 2)  # the columns of a strip in which the line's crest lies

# Tuned on scratches over thirty shots and the paper's clips.
_WORTH_A_LOOK = -0.5  # the mean logit that the first network must give some stretch nearby
_FAINT_EDGE = -2.5  # the logit at which the mask of a faint scratch ends
_DEEP_EDGE = -1.25  # and that of a deep one
_FLANK = 3.5  # logits below its crest at which the mask of one between those ends


class LineCandidates(NamedTuple):
    """The N lines of a batch of frames, each as a strip of R pooled rows and 9 columns."""

    features: Features
    is_plausible: Tensor  #: ``(N,)``: False for a line too unlikely to be judged
    places: Tensor  #: ``(N, R, 9)`` flat indices into the pooled frames
    outline: Tensor  #: ``(N, R, 9)``: logits that are above 0 where a repair would reach
    size: torch.Size  #: of the pooled frames
    is_alone: Tensor  #: ``(N,)``: its frame has no other in its shot, in which it could wander

    def margins(self) -> Tensor:
        features = self.features | {_STILL: self.features[_STILL] * ~self.is_alone}
        (margin,) = margins(features, coefficients.SCRATCHES)
        return margin.masked_fill_(~self.is_plausible, NEVER)


def may_have_lines(around: Neighbours[Lines], sensitivity: float) -> Tensor:
    """Say for each frame whether a second look is worth its time.

    The first network can lose a deep scratch in some frames, but not in all those around.
    """
    likeliest = around.stack(lambda one: one.likeliest, with_own=True).amax(0)
    return likeliest > _WORTH_A_LOOK - leniency(sensitivity)


def likeliest_stretch(logits: Tensor) -> Tensor:
    """Give each frame's highest mean logit along a stretch of a column."""
    return _mean_of_stretches(greatest(logits, 1, (-1,))).amax((1, 2, 3))


def find_lines(around: Neighbours[Lines]) -> LineCandidates:
    """Find the likeliest straight lines of each frame, and describe them."""
    others = Others.of(around)
    logits = run_quickly("scratches", scratch_features(around, others))
    is_hidden, width = around.own.logits == NEVER, logits.shape[-1]
    across = torch.arange(-WANDER, WANDER + 1, device=logits.device)
    columns = _likeliest_lines(logits.masked_fill_(is_hidden, NEVER)[:, 0])[..., None] + across
    starts = torch.arange(0, logits.numel(), width, device=logits.device).view(
        len(logits), 1, -1, 1
    )
    places = (columns.clamp_(0, width - 1) + starts).flatten(0, 1)
    frames = places[:, 0, 0] // logits[0].numel()
    strips = logits.take(places).clamp_(-_WIDEST_LOGITS, _WIDEST_LOGITS)
    crests = strips[..., _CORE].amax(2, keepdim=True)
    is_plausible = _mean_of_stretches(crests).amax((1, 2)) > _PLAUSIBLE
    bridged = strips.maximum(_mean_of_stretches(strips))  # over where the scene hides the line
    outline = bridged - (bridged.amax(2, keepdim=True) - _FLANK).clamp_(_FAINT_EDGE, _DEEP_EDGE)
    outline.masked_fill_(is_hidden.take(places), NEVER)
    features = _features(around, others, frames, places, crests[..., 0])
    is_alone = around.sides.sum(0)[frames] == 0
    return LineCandidates(features, is_plausible, places, outline, logits.shape, is_alone)


def mark_scratches(lines: LineCandidates, sensitivity: float) -> Marked:
    """Mark the lines that pass, for as long as each shows."""
    slack, margin = leniency(sensitivity), lines.margins()[:, None, None].expand_as(lines.outline)
    outline = (lines.outline + slack).masked_fill_(margin <= -slack, NEVER)
    planes = outline.new_full((2, lines.size.numel()), NEVER)
    values = torch.stack([outline, margin]).flatten(1)
    planes.scatter_reduce_(1, lines.places.flatten().expand(2, -1), values, "amax")
    outline, margin = planes.view(2, *lines.size)
    outline = interpolate(outline.clamp_(min=-_WIDEST_LOGITS), None, (ROWS_POOLED, 1), "bilinear")
    return Marked(outline > 0, greatest(margin, 1).repeat_interleave(ROWS_POOLED, -2))


def _likeliest_lines(logits: Tensor) -> Tensor:
    """Give the ``(B, N, R)`` columns of the straight lines along which ``(B, R, W)`` is highest.

    This is a Hough transform over the few slopes that a scratch can have.
    """
    (rows, width), device = logits.shape[1:], logits.device
    reach = math.ceil(_STEEPEST * ROWS_POOLED * rows / 2)
    votes = pad(((logits + 1) / 1.5).sigmoid_(), (reach + 1, reach + 1))
    votes = (votes[..., :-2] + votes[..., 2:]).add_(votes[..., 1:-1], alpha=2)
    heights = torch.linspace(-1, 1, rows, dtype=logits.dtype, device=device)
    offsets = (torch.arange(-reach, reach + 1, device=device)[:, None] * heights).round_().long()
    sheared = votes.unfold(2, width, 1)[:, torch.arange(rows, device=device), offsets + reach]
    totals, slopes = sheared.mean(2).max(1)
    peaks = totals * (totals >= greatest(totals[None], _APART, (-1,))[0])
    count = min(max(width // _COLUMNS_FOR_EACH, _FEWEST_LINES), width)
    middles = peaks.argsort(descending=True, stable=True)[:, :count]
    return middles[..., None] + offsets[slopes.gather(1, middles)]


def _mean_of_stretches(strips: Tensor) -> Tensor:
    return avg_pool2d(strips, (2 * _STRETCH + 1, 1), 1, (_STRETCH, 0), count_include_pad=False)


def _features(
    around: Neighbours[Lines], others: Others, frames: Tensor, places: Tensor, crests: Tensor
) -> Features:
    """Describe each line where it shows. ``crests`` are its ``(N, R)`` logits."""
    profile, chances, counted = around.own.profile, crests.sigmoid(), around.counted[:, frames]
    weights = (chances + 0.02) / (chances + 0.02).sum(1, keepdim=True)

    def strips_of(planes: Tensor) -> Tensor:
        """Cut the lines out of ``(…, B, R, W)``."""
        return planes.flatten(-3)[..., places]

    def along(strips: Tensor) -> Tensor:
        """Average ``(…, N, R, columns)`` down each line."""
        return (strips * weights[..., None]).sum(-2)

    planes = torch.cat([profile.ridges[:, 1:], profile.grey, profile.tint, profile.level_lines], 1)
    ridges, grey, tint, level = strips_of(planes.transpose(0, 1))
    signs = along(ridges)[:, _CORE].sum(1).sign()[:, None, None]
    ridges = ridges * signs
    their_ridges = along(strips_of(others.planes[:, :, :, 0].transpose(1, 2))) * signs[..., 0]
    depths = ridges[..., _CORE].amax(2, keepdim=True)
    # Film never runs quite true. A line that keeps its place, in the frame or in the scene, is
    # a border or a pole.
    wander = mean_of((_middles(their_ridges) - _middles(along(ridges))).abs_().mT, counted).T
    step = compressed(grey[..., :1] - grey[..., -1:])
    roughness = pad(depths.diff(dim=1).abs_(), (0, 0, 1, 0))
    their_chances = along(strips_of(others.logits[:, :, 0]).sigmoid_()).amax(2)
    measures = {
        "length": (min(ROWS_POOLED * places.shape[1], _TALLEST) * chances.mean(1), 4),
        "clutter": (profile.ridges[:, 1].abs().mean((1, 2))[frames], 0.01),
        "tint": (along(tint)[:, WANDER], 0.02),
        "level": (along(level).mean(1), 0.02),
        "roughness": (along(roughness)[:, 0], 0.02),
        "step": (along(step)[:, 0].abs(), 0.03),
        "any step": (along(step.abs())[:, 0], 0.03),
        "their depth": (mean_of(their_ridges[:, 0].amax(2), counted).clamp(min=0), 0.02),
        "wander": (wander[0], 0.05),
        "least wander": (wander.amin(0), 0.05),
        "any wander": (wander.amin(0), 0.003),
    }
    log = {name: (values + floor).log_() for name, (values, floor) in measures.items()}
    unbroken = (depths > 0.4 * along(depths)[:, None]).to(depths.dtype).mean((1, 2))
    drift = others.drift.log1p()[frames]
    return {
        "shows for over 90 rows": above(log["length"], 90),
        "shows for over 150 rows": above(log["length"], 150),
        "logit under 1.5": (1.5 - along(crests[..., None])[:, 0]).clamp(min=0),
        "under 30 % likely in some other frame": (0.3 - least_of(their_chances, counted)).clamp(
            min=0
        ),
        "shallow in the other frames": below(log["their depth"], 1),
        "a ridge in under 60 % of the rows": (0.6 - unbroken).clamp(min=0),
        "rough along its length": above(log["roughness"], 0.37),
        "no colour of its own": below(log["tint"], 0.135),
        "one side is brighter": above(log["step"], 0.22),
        "its sides differ": above(log["any step"], 0.6),
        "level lines cross it": above(log["level"], 0.22),
        "upright detail in the frame": log["clutter"],
        "much upright detail in the frame": above(log["clutter"], 0.22),
        "wander in the frame": log["wander"],
        "wander in the frame or in the scene, whichever is less": log["least wander"],
        "that wander, under 0.6 pixels": below(log["least wander"], 0.6),
        "the scene drifts sideways": above(drift, 1.65),
        _STILL: below(log["any wander"], 0.04),
    }


def _middles(profiles: Tensor) -> Tensor:
    """Find the centroid of each ridge's profile across its strip, in columns."""
    mass = profiles.clamp(min=0).square_()
    columns = torch.arange(-WANDER, WANDER + 1, device=mass.device)
    return (mass * columns).sum(-1) / (mass.sum(-1) + 1e-6)
