"""Dense motion between frames, by coarse-to-fine Lucas–Kanade. Flows are (rows, columns)."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, grid_sample, interpolate

_CELL = 3  # pixels that share one estimate; each also draws on the cells around it
_COARSEST = 20
_STIFFNESS = 2e-5  # holds flat or hidden areas to the motion found at the coarser scale


class Motion(NamedTuple):
    """Each ``(T − 1, 2, H, W)``: from frame t to t + 1, and from t + 1 back to t."""

    forward: Tensor
    backward: Tensor


def estimate(grey: Tensor, trusted: Tensor, *, both_ways: bool = False) -> Motion:
    """Motion of ``(T, 1, H, W)``, judged where ``trusted`` is 1, and across lost frames."""
    frames = len(grey)
    time = torch.arange(frames, device=grey.device)
    seen = trusted.flatten(1).any(1)
    before = torch.where(seen, time, 0).cummax(0).values[:-1]
    after = torch.where(seen, time, frames - 1).flip(0).cummin(0).values.flip(0)[1:]
    first, second = (torch.cat([grey, trusted], 1).index_select(0, i) for i in (before, after))
    gap = (after - before).view(-1, 1, 1, 1)
    if frames == 1:
        return Motion(first, first)
    forward = _flow(first, second)
    backward = _flow(second, first) if both_ways else -warp(forward, -forward)
    return Motion(forward / gap, backward / gap)


def warp(images: Tensor, flow: Tensor, mode: str = "bilinear", outside: str = "border") -> Tensor:
    """Read each image at its own pixels moved by ``flow``."""
    height, width = images.shape[-2:]
    rows = torch.arange(height, device=flow.device)[:, None] + flow[:, 0]
    columns = torch.arange(width, device=flow.device) + flow[:, 1]
    grid = torch.stack([(2 * columns + 1) / width - 1, (2 * rows + 1) / height - 1], -1)
    return grid_sample(images, grid, mode, outside, align_corners=False)


def blur(images: Tensor, passes: int = 1) -> Tensor:
    for _ in range(passes):
        images = avg_pool2d(images, 3, 1, 1, count_include_pad=False)
    return images


def _flow(first: Tensor, second: Tensor) -> Tensor:
    """Both hold brightness and trust as their two channels."""
    size = first.shape[-2:]
    if min(size) >= _COARSEST:
        coarse = _flow(*(avg_pool2d(x, 2, ceil_mode=True) for x in (first, second)))
        flow = 2 * interpolate(coarse, size, mode="bilinear")
    else:
        flow = torch.zeros_like(first)
    first, second = blur(first), blur(second)
    for _ in range(3):
        moved = warp(second, flow)
        weight = (first[:, 1:] * moved[:, 1:]) ** 4
        dy, dx = torch.gradient((first[:, :1] + moved[:, :1]) / 2, dim=(2, 3))
        target = first[:, :1] - moved[:, :1] + dy * flow[:, :1] + dx * flow[:, 1:]
        terms = torch.cat([dy * dy, dx * dx, dy * dx, dy * target, dx * target], 1) * weight
        cells = avg_pool2d(torch.cat([terms, flow], 1), _CELL, ceil_mode=True)
        yy, xx, yx, to_y, to_x, held_y, held_x = blur(cells, 2).unbind(1)
        yy, xx = yy + _STIFFNESS, xx + _STIFFNESS
        to_y, to_x = to_y + _STIFFNESS * held_y, to_x + _STIFFNESS * held_x
        solved = torch.stack([xx * to_y - yx * to_x, yy * to_x - yx * to_y], 1)
        flow = interpolate(solved / (yy * xx - yx * yx)[:, None], size, mode="bilinear")
    return flow
