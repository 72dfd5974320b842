"""Which missing pixels no frame shows, however the scene moves. A fill can only invent those."""

import torch
from torch import Tensor

from .flow import warp
from .motion import Motion


def unseen(known: Tensor, motion: Motion) -> Tensor:
    """Find the pixels of ``(T, H, W)`` whose path through the frames meets no known one."""
    if len(known) == 1:
        return ~known
    forward, backward = motion.fine
    # Both directions take each step together.
    shares = torch.stack([known, known.flip(0)], 1)[:, :, None].to(forward.dtype)
    for time, flows in enumerate(torch.stack([backward, forward.flip(0)], 1), 1):
        shares[time].clamp_(min=warp(shares[time - 1], flows, outside="zeros"))
    return shares[:, 0, 0].maximum(shares[:, 1, 0].flip(0)) <= 0.5
