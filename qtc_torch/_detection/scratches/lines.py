"""A second look at the lines that the first network suspects, over more frames than it has.

A deep scratch on a plain ground drags the optical flow along, and then looks like a pole in each
frame by itself. A hand drags the flow too, and the grid beside it then looks like scratches. Over
eleven frames, only the scene's own lines keep their place in the scene.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._vision.filters import greatest, pooled
from ..._vision.flow import warp
from ..analysis.views import ROWS_POOLED, View, compressed, ridge, rows_pooled

WANDER = 4  #: columns that a scratch may stray from one frame to another

# The network is trained with these as they are.
_WIDEST_LOGITS = 10.0
_FLANK = 4  # columns to the ground on each side of a line


class Profile(NamedTuple):
    """What one frame shows of its upright lines. Each is ``(1, C, H / 8, W)``."""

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
    """One frame's."""

    logits: Tensor  #: ``(1, 1, H / 8, W)``, from the first network
    profile: Profile
    #: ``(2,)`` pixels that most of the scene moves to the frames before and after; None at a cut
    drifts: tuple[Tensor | None, Tensor | None]


class Others(NamedTuple):
    """The other frames, stacked; or the frame itself, if it is alone."""

    logits: Tensor
    #: ``(2, N, 2, H / 8, W)``: the thicker ridges and the grey; in place, and moved with the scene
    planes: Tensor
    shifts: Tensor
    frames: int

    @classmethod
    def of(cls, own: Lines, before: Sequence[Lines], after: Sequence[Lines]) -> "Others":
        others, shifts = [*before, *after] or [own], _shifts(own, before, after)
        parts = ((one.logits, one.profile.ridges[:, 1:], one.profile.grey) for one in others)
        logits, *planes = map(torch.cat, zip(*parts, strict=True))
        in_place = torch.cat(planes, 1)
        moved = warp(in_place, shifts.expand(-1, -1, *in_place.shape[-2:]))
        return cls(logits, torch.stack([in_place, moved]), shifts, len(before) + len(after))


def scratch_features(own: Lines, others: Others) -> Tensor:
    """Compute the ``(1, 22, H / 8, W)`` features that the scratch network sees."""
    profile, (_, theirs, shifts, count) = own.profile, others
    logits = torch.cat([own.logits, others.logits]).clamp_(-_WIDEST_LOGITS, _WIDEST_LOGITS)
    nearby = greatest(logits, WANDER, (-1,))
    beside = pad(profile.grey, (_FLANK, _FLANK, 0, 0), "replicate")
    features = {
        "logits": logits[:1] / 3,
        "logits of the others": logits[1:].mean(0, keepdim=True) / 3,
        "logits of the others, nearby": nearby[1:].mean(0, keepdim=True) / 3,
        "probability along the column": 2 * nearby[:1].sigmoid().mean(2, keepdim=True),
        "the same in all frames": 2 * nearby.sigmoid().mean((0, 2), keepdim=True),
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
            profile, theirs
        ),
        "sideways drift": shifts[:, 1].abs().mean().log1p(),
        "frames": torch.full_like(logits[:1], count / 10),
    }
    size = profile.grey.shape[-2:]
    planes = (x.view(1, 1, 1, 1) if x.ndim == 0 else x for x in features.values())
    return torch.cat([plane.expand(-1, -1, *size) for plane in planes], 1)


def _compare_with_others(own: Profile, others: Tensor) -> Tensor:
    """Give the other frames' ridge, and how far this frame's ridge and grey are from theirs."""
    ridges, grey = others.split(1, 2)
    parts = [
        2 * ridges,
        3 * (own.ridges[:, 1:] - ridges).abs_(),
        compressed(own.grey - grey).abs_(),
    ]
    return torch.cat(parts, 2).mean(1).flatten(0, 1)[None]


def _shifts(own: Lines, before: Sequence[Lines], after: Sequence[Lines]) -> Tensor:
    """Give ``(N, 2, 1, 1)``: how far the scene has gone in each other frame, in pooled pixels."""
    shifts: list[Tensor] = []
    for way, side in enumerate((before, after)):
        steps = (lines.drifts[way] for lines in (own, *side)[:-1])
        shifts += accumulate(step for step in steps if step is not None)
    moves = torch.stack(shifts or [own.logits.new_zeros(2)])[..., None, None]
    moves[:, 0] /= ROWS_POOLED
    return moves
