"""Making a lost frame from the frames on both sides of it, along their motion."""

import torch
from torch import Tensor

from ..._vision.filters import blur
from ..._vision.flow import (
    Smoothness,
    flow_between,
    is_inside,
    sample,
    sampling_grid,
    sharpened_flow,
    warp,
)

# Tuned on suzie, container, bus, stefan and 720p footage.
_SMOOTHNESS = Smoothness(stiffness=2e-4, sweeps=4)
_STEPS = (12, 5)  # how far a pixel looks for a motion that fits it better
_MATCH_BLUR = 3  # pixels on each side over which a motion's mismatch is averaged
_LEAST_MISMATCH = 3 / 255  # of white: under this, no motion is trusted any further


def interpolate_lost(video: Tensor, seen: list[bool]) -> Tensor:
    """Fill, in place, each frame of ``(T, H, W, 3)`` that was not ``seen``.

    Gives ``(H, W)``: the most by which the two sides of any gap disagreed.
    """
    worst = torch.zeros_like(video[0, ..., 0])
    kept = [index for index, is_seen in enumerate(seen) if is_seen]
    for place in range(len(kept) + 1):
        start = kept[place - 1] + 1 if place else 0
        lost = range(start, kept[place] if place < len(kept) else len(seen))
        if not lost:
            continue
        if len(kept) == 1:
            video[lost.start : lost.stop] = video[kept[0]]
            continue
        # At the clip's ends, the two nearest frames are both on one side.
        pair = min(max(place, 1), len(kept) - 1)
        early, late = kept[pair - 1], kept[pair]
        gap = _Gap(torch.stack([video[early], video[late]]).movedim(-1, 1).contiguous())
        for index in lost:
            frame, mismatch = gap.frame_at((index - early) / (late - early))
            video[index], worst = frame.movedim(0, -1), worst.maximum(mismatch)
    return worst


class _Gap:
    """Two frames ``(2, 3, H, W)``, and the motion from the first to the second as each sees it."""

    def __init__(self, ends: Tensor) -> None:
        self.ends, self.grey = ends, ends.mean(1, keepdim=True)
        both = torch.cat([self.grey, torch.ones_like(self.grey)], 1)
        forward, backward = flow_between(both, both.flip(0), _SMOOTHNESS).split(1)
        self.flows = torch.cat([forward, -backward])

    def frame_at(self, share: float) -> tuple[Tensor, Tensor]:
        """The picture ``share`` of the way from the first to the second, and their mismatch."""
        if not 0 < share < 1:
            return self._extrapolated(share), torch.zeros_like(self.grey[0, 0])
        reach = self.flows.new_tensor([-share, 1 - share]).view(2, 1, 1, 1)
        guesses = warp(self.flows, self.flows * reach)

        def mismatch(flow: Tensor) -> Tensor:
            first, second = (
                warp(end.expand(len(flow), -1, -1, -1), flow * step)
                for end, step in zip(self.grey, reach, strict=True)
            )
            return blur(first.sub_(second).abs_(), _MATCH_BLUR)

        # Where two motions cross, the sharpened flows keep each to its own side.
        sharp = sharpened_flow(guesses, mismatch, *_STEPS)
        rivals = torch.cat([guesses, sharp])
        errors = mismatch(rivals)
        confidence = (errors + _LEAST_MISMATCH) ** -2
        total = torch.zeros_like(self.ends[0])
        for flow, weight in zip(rivals, confidence / confidence.sum(0), strict=True):
            grid = sampling_grid(flow * reach, self.ends)
            # What has left the picture on one side is taken from the other.
            inside = is_inside(grid).to(grid.dtype) + 1e-3
            nearness = inside * (1 - reach.abs())
            moved = sample(self.ends, grid, "bicubic")
            total += weight * (moved * nearness).sum(0) / nearness.sum(0)
        return total, errors.amin(0)[0]

    def _extrapolated(self, share: float) -> Tensor:
        end = int(share > 0)
        flow = self.flows[end : end + 1] * (end - share)
        return warp(self.ends[end : end + 1], flow, "bicubic")[0]
