"""Filling solid holes with what other frames show there, followed along the motion."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from ...._vision.filters import blur
from ...._vision.flow import Flows, chained, warp
from ...._vision.pyramids import pyramid_fill
from ..._problem import Problem
from ..._smooth import smooth_fill

_FLOOR = (1 / 255) ** 2
_LOCAL = 4  # pixels that share one measure of mismatch


def propagate(
    problem: Problem, filled: Tensor, reliable: Tensor, flows: Flows, reach: int, fill_error: float
) -> Tensor:
    """Blend the frames within ``reach``, each by how well it matches around the hole.

    ``filled`` is the smooth fill, which stays where no frame does better than ``fill_error``.
    """
    video = filled.movedim(-1, 1).contiguous()
    frames = len(video)
    fallback = (fill_error / _FLOOR + 1) ** -2
    total, weights = video * fallback, torch.full_like(reliable, fallback)
    lost = 1 - reliable.amax((2, 3), keepdim=True)
    for forward in (True, False):
        shift = torch.zeros_like(video[:, :1]).repeat(1, 2, 1, 1)
        for distance in range(1, min(reach + 1, frames)):
            early, late = slice(frames - distance), slice(distance, None)
            here, there = (early, late) if forward else (late, early)
            step = flows.forward[distance - 1 :] if forward else flows.backward[early]
            shift = shift[:-1] if forward else shift[1:]
            shift = chained(shift, step)
            moved = warp(video[there], shift, "bicubic")
            known = warp(reliable[there], shift, outside="zeros") ** 8
            error = _mismatch(video[here], moved, known * reliable[here], fill_error)
            # A lost frame has nothing to compare with, so it goes by distance alone.
            error = torch.lerp(
                error, torch.full_like(error, fill_error / 8 * distance**2), lost[here]
            )
            weight = known * (error / _FLOOR + distance**0.5) ** -2
            total[here] += weight * moved
            weights[here] += weight
    predicted = (total / weights).movedim(1, -1)
    # Spread the prediction's error inwards from the rim, so that no seam shows.
    rim = Problem((problem.data - predicted) * problem.observed, problem.observed)
    return problem.project(predicted + smooth_fill(rim, 0.01) * (1 - lost).movedim(1, -1))


def _mismatch(video: Tensor, moved: Tensor, compared: Tensor, prior: float) -> Tensor:
    """The local mean squared difference, carried into the holes from their surroundings."""
    squared = (video - moved).square().mean(1, keepdim=True)
    sums = blur(avg_pool2d(torch.cat([squared * compared, compared], 1), _LOCAL, ceil_mode=True))
    local = pyramid_fill(sums[:, :1] + 1e-9 * prior, sums[:, 1:] + 1e-9)
    return interpolate(local, video.shape[-2:], mode="bilinear")
