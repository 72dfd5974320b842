"""Optical flow between the frames of a shot, as the networks have learnt it."""

import torch
from torch import Tensor

from ..._vision.filters import blur, detail, pooled
from ..._vision.flow import FINE_PIXELS, UNDER_DIRT, Flows, flow_between, sharpened_flow, warp

# Tuned on dirt over suzie, container, bus and stefan, and on three early films.
_WORST_MISMATCH = 0.08  # of white
_RIVAL_STEP = 4  # pixels
# Set by judgement.
_UNEXPLAINED = 0.45  # the share of the detail that a flow may leave unexplained
_LEAST_DETAIL = 0.5 / 255  # of white: fainter detail than this is noise
_DARK = 0.01  # keeps the gain between two black frames finite


def flows_both_ways(frames: Tensor, factor: int = 1) -> Flows:
    """Estimate the flow from each `View.small` of ``(T, 2, h, w)`` to the next, and back.

    ``factor`` is that by which the views are reduced.
    """
    here, there = torch.cat([frames[:-1], frames[1:]]), torch.cat([frames[1:], frames[:-1]])
    # Flicker and flashes change the gain, which must not read as motion.
    brightness = here[:, :1].mean((2, 3), keepdim=True) + _DARK
    there[:, :1] *= brightness / brightness.roll(len(frames) - 1, 0)

    def mismatch(flow: Tensor) -> Tensor:
        apart = warp(there[:, :1], flow).sub_(here[:, :1]).abs_()
        return blur(apart.clamp_(max=_WORST_MISMATCH).mul_(here[:, 1:]), 2)

    skip = int((2 * factor) ** 2 * frames[0, 0].numel() > FINE_PIXELS)
    flow = sharpened_flow(flow_between(here, there, UNDER_DIRT, skip), mismatch, _RIVAL_STEP)
    return Flows(*flow.chunk(2))


def loses_track(frames: Tensor, forward: Tensor) -> Tensor:
    """Say for each pair whether its flow leaves most of the detail unexplained.

    That happens within a shot too, as in a whip pan, and such frames must not be compared.
    """
    moved = warp(frames[1:], forward, outside="zeros")
    cells = pooled(torch.cat([frames[:-1], moved]), 2)
    shared = (blur(cells[:, 1:], 2).unflatten(0, (2, -1)).amin(0) > 0.99).to(cells.dtype)
    details = detail(cells[:, :1], 2).unflatten(0, (2, -1)) * shared
    floor = _LEAST_DETAIL * shared.mean((1, 2, 3), keepdim=True) + 1e-9
    here, there = details / (details.abs().mean((2, 3, 4), keepdim=True) + floor)
    return (here - there).abs().mean((1, 2, 3)) > 2 * _UNEXPLAINED
