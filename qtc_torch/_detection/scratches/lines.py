"""A second look at the lines that the first network suspects, over more frames than it has.

A deep scratch on a plain ground drags the optical flow along, and then looks like a pole in each
frame by itself. A hand drags the flow too, and the grid beside it then looks like scratches. Over
eleven frames, only the scene's own lines keep their place in the scene.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._vision.filters import greatest, pooled
from ..._vision.flow import warp
from ..analysis.views import ROWS_POOLED, View, compressed, ridge, rows_pooled
from ..neighbours import Neighbours, mean_of

WANDER = 4  #: columns that a scratch may stray from one frame to another

# The network is trained with these as they are.
_WIDEST_LOGITS = 10.0
_FLANK = 4  # columns to the ground on each side of a line


class Profile(NamedTuple):
    """What a batch of frames shows of its upright lines. Each is ``(B, C, H / 8, W)``."""

    grey: Tensor
    ridges: Tensor  #: as in its `View`
    tint: Tensor  #: how far each line's colour is from that beside it
    level_lines: Tensor  #: which a grid has, and scratches do not bring
    lamps: Tensor  #: the brightest of each whole column, for a camera's smear starts from one

    @classmethod
    def of(cls, view: View) -> "Profile":
        grey = rows_pooled(view.grey)
        tint = compressed(ridge(view.chroma, _FLANK // 2).abs_().sum(1, keepdim=True))
        tint = tint.unflatten(2, (-1, ROWS_POOLED // 2)).mean(3).repeat_interleave(2, -1)
        level = rows_pooled(compressed(ridge(view.grey.mT, 2).abs_()).mT)
        lamps = pooled(view.grey, 2).amax(2, keepdim=True).repeat_interleave(2, -1)
        return cls(grey, view.ridges, tint, level, lamps.expand_as(grey))


class Lines(NamedTuple):
    """What the search for scratches in the frames nearby needs to know of each frame of a batch."""

    logits: Tensor  #: ``(B, 1, H / 8, W)``, from the first network
    likeliest: Tensor  #: ``(B,)``: the highest mean of those along a stretch of a column
    profile: Profile
    #: ``(B, 2, 2)``: the pixels that most of the scene moves to the frames before and after
    drifts: Tensor


class Others(NamedTuple):
    """The K other frames around each of a batch, stacked."""

    logits: Tensor  #: ``(K, B, 1, H / 8, W)``
    #: ``(K, B, 2, 2, H / 8, W)``: in place, and moved with the scene; the thicker ridges, and grey
    planes: Tensor
    drift: Tensor  #: ``(B,)``: by how many columns they lie aside, on average

    @classmethod
    def of(cls, around: Neighbours[Lines]) -> "Others":
        in_place = around.stack(
            lambda one: torch.cat([one.profile.ridges[:, 1:], one.profile.grey], 1)
        )
        shifts, images = _shifts(around), in_place.flatten(0, 1)
        moved = warp(images, shifts.view(-1, 2, 1, 1).expand(-1, -1, *images.shape[-2:]))
        planes = torch.stack([in_place, moved.view_as(in_place)], 2)
        drift = mean_of(shifts[..., 1].abs(), around.counted)
        return cls(around.stack(lambda one: one.logits), planes, drift)


def scratch_features(around: Neighbours[Lines], others: Others) -> Tensor:
    """Compute the ``(B, 22, H / 8, W)`` features that the scratch network sees."""
    profile, counted = around.own.profile, around.counted
    logits = torch.cat([around.own.logits[None], others.logits])
    logits.clamp_(-_WIDEST_LOGITS, _WIDEST_LOGITS)
    nearby = greatest(logits.flatten(0, 1), WANDER, (-1,)).view_as(logits)
    along_columns = 2 * nearby.sigmoid().mean(3, keepdim=True)
    beside = pad(profile.grey, (_FLANK, _FLANK, 0, 0), "replicate")
    features = {
        "logits": logits[0] / 3,
        "logits of the others": mean_of(logits[1:], counted) / 3,
        "logits of the others, nearby": mean_of(nearby[1:], counted) / 3,
        "probability along the column": along_columns[0],
        "the same in all frames": mean_of(along_columns, around.counted_with_own),
        "grey": 2 * profile.grey - 1,
        "ridges": 2 * profile.ridges,
        "ridge along the column": 2 * profile.ridges[:, 1:].mean(2, keepdim=True),
        "ridges across the frame": 4 * profile.ridges[:, 1:].abs().mean(3, keepdim=True),
        "step from left to right": compressed(
            beside[..., 2 * _FLANK :] - beside[..., : -2 * _FLANK]
        ).abs_(),
        "tint": 2 * profile.tint,
        "level lines": 3 * profile.level_lines,
        "lamps": 2 * profile.lamps - 1,
        "against the others, in place and moved with the scene": _compare_with_others(
            profile, others.planes, counted
        ),
        "sideways drift": others.drift.log1p().view(-1, 1, 1, 1),
        "frames": around.sides.sum(0).to(logits.dtype).view(-1, 1, 1, 1) / 10,
    }
    size = profile.grey.shape[-2:]
    return torch.cat([plane.expand(-1, -1, *size) for plane in features.values()], 1)


def _compare_with_others(own: Profile, others: Tensor, counted: Tensor) -> Tensor:
    """Give the other frames' ridge, and how far this frame's ridge and grey are from theirs."""
    ridges, grey = others.unbind(3)
    parts = [
        2 * mean_of(ridges, counted),
        3 * mean_of((own.ridges[:, 1:] - ridges).abs_(), counted),
        mean_of(compressed(own.grey - grey).abs_(), counted),
    ]
    return torch.stack(parts, 2).flatten(1, 2)


def _shifts(around: Neighbours[Lines]) -> Tensor:
    """Give ``(K, B, 2)``: how far the scene has gone in each other frame, in pooled pixels."""
    shifts, reached = [], [torch.zeros_like(around.own.drifts[:, 0])] * 2
    for lag, nearer in around.steps():
        way = int(lag > 0)
        reached[way] = reached[way] + nearer.drifts[:, way]
        shifts.append(reached[way])
    moves = torch.stack(shifts)
    moves[..., 0] /= ROWS_POOLED
    return moves
