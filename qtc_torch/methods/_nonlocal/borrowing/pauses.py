"""Filling lettering from a pause between cues, too far away for the groups to reach.

The pause is registered straight onto each frame. Where the two then agree between the strokes,
they show the same scene, and the pause gives what the strokes hide.
"""

import numpy as np
import torch
from torch import Tensor

from ...._vision.filters import enlarged
from ...._vision.flow import Smoothness, flow_between, warp
from ...._vision.regions import bounds
from .comparison import CELL, compare

CONTEXT = 32  #: pixels around the holes in which the two frames are compared
# Set by judgement, and not tuned.
_SMOOTHNESS = Smoothness(stiffness=2e-4, sweeps=4, outlier=0.04)
_NEARBY = 3  # cells on each side over which they are compared
_SAME_SCENE = (5 / 255) ** 2  # the squared difference under which they show the same scene
_LEAST_COMPARED = 0.1  # the share of the nearby pixels that both must show


def borrow(video: Tensor, known: Tensor, wanted: Tensor, pause: Tensor, clear: Tensor) -> None:
    """Fill in place what it can of the ``wanted`` pixels of ``(T, H, W, 3)``, and mark them known.

    ``pause`` is one frame, and ``clear`` its mask.
    """
    hidden = (wanted & ~known).any(0).cpu().numpy()
    if not np.any(hidden):
        return
    box = (..., *bounds(hidden, 1, CONTEXT, hidden.shape))
    frames, confidence = video.movedim(-1, 1)[box], known[:, None][box].to(video.dtype)
    source = torch.cat([pause.movedim(-1, 0)[box], clear[None][box].to(video.dtype)])
    source = source.expand(len(video), -1, -1, -1)
    here = torch.cat([frames.mean(1, keepdim=True), confidence], 1)
    there = torch.cat([source[:, :3].mean(1, keepdim=True), source[:, 3:]], 1)
    moved = warp(source, flow_between(here, there, _SMOOTHNESS), "bicubic", "zeros")
    shown = (moved[:, 3:] - 1).abs() < 0.03
    found = compare(frames - moved[:, :3], confidence * shown, _NEARBY, _SAME_SCENE)
    local = enlarged(
        torch.cat([found.offset, found.error, found.share], 1), CELL, confidence.shape[-2:]
    )
    offset, error, share = local.split([3, 1, 1], 1)
    same = shown & (share > _LEAST_COMPARED) & (error < _SAME_SCENE)
    taken = same & (wanted & ~known)[:, None][box]
    frames.copy_(torch.where(taken, moved[:, :3] + offset, frames))
    known[box] |= taken[:, 0]
