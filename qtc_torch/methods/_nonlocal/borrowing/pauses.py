"""Filling lettering from a pause between cues, too far away for the groups to reach.

The pause is registered straight onto each frame. Where the two then agree between the strokes,
they show the same scene, and the pause gives what the strokes hide.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...._vision.filters import blur, enlarged, pooled
from ...._vision.flow import Smoothness, flow_between, warp
from ...._vision.regions import bounds

FARTHEST = 150  #: frames
_CLEAR = 0.25  # a pause has at most this share of the damage that it is to fill

# Set by judgement, and not tuned.
_SMOOTHNESS = Smoothness(stiffness=2e-4, sweeps=4, outlier=0.04)
_CONTEXT, _CELL, _NEARBY = 32, 4, 3
_SAME_SCENE = (5 / 255) ** 2
_LEAST_COMPARED = 0.1


def pauses_around(frames: range, missing: Sequence[float], within: range) -> list[int]:
    """The nearest before and after ``frames``, from each frame's ``missing`` share."""
    limit = _CLEAR * max(missing[index] for index in frames)
    sides = (
        range(frames.start - 1, max(frames.start - FARTHEST, within.start) - 1, -1),
        range(frames.stop, min(frames.stop + FARTHEST, within.stop)),
    )
    nearest = (next((index for index in side if missing[index] < limit), None) for side in sides)
    return [index for index in nearest if index is not None]


def borrow(video: Tensor, known: Tensor, wanted: Tensor, pause: Tensor, clear: Tensor) -> None:
    """Fill in place what it can of the ``wanted`` pixels of ``(T, H, W, 3)``, and mark them known.

    ``pause`` is one frame, and ``clear`` its mask.
    """
    hidden = (wanted & ~known).any(0).cpu().numpy()
    if not np.any(hidden):
        return
    box = (..., *bounds(hidden, 1, _CONTEXT, hidden.shape))
    frames, confidence = video.movedim(-1, 1)[box], known[:, None][box].to(video.dtype)
    source = torch.cat([pause.movedim(-1, 0)[box], clear[None][box].to(video.dtype)])
    source = source.expand(len(video), -1, -1, -1)
    here = torch.cat([frames.mean(1, keepdim=True), confidence], 1)
    there = torch.cat([source[:, :3].mean(1, keepdim=True), source[:, 3:]], 1)
    moved = warp(source, flow_between(here, there, _SMOOTHNESS), "bicubic", "zeros")
    shown = (moved[:, 3:] - 1).abs() < 0.03
    compared, difference = confidence * shown, frames - moved[:, :3]
    terms = [difference, difference.square().mean(1, keepdim=True), torch.ones_like(confidence)]
    sums = blur(pooled(torch.cat(terms, 1) * compared, _CELL), _NEARBY)
    offset, error, share = enlarged(sums, _CELL, confidence.shape[-2:]).split([3, 1, 1], 1)
    same = shown & (share > _LEAST_COMPARED) & (error < _SAME_SCENE * share)
    taken = same & (wanted & ~known)[:, None][box]
    frames.copy_(torch.where(taken, moved[:, :3] + offset / share.clamp(min=1e-3), frames))
    known[box] |= taken[:, 0]
