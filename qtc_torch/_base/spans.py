"""Overlapping spans along one axis, and the weights that blend them."""

import math

import torch
from torch import Tensor


def overlapping(start: int, stop: int, longest: int, overlap: int) -> list[range]:
    """Cover a range with the fewest equal spans of at most ``longest`` that overlap enough."""
    total = stop - start
    if total <= longest:
        return [range(start, stop)]
    count = math.ceil((total - overlap) / (longest - overlap))
    length = math.ceil((total + (count - 1) * overlap) / count)
    firsts = (start + index * (total - length) // (count - 1) for index in range(count))
    return [range(first, first + length) for first in firsts]


def fade(span: range, whole: range, length: int) -> Tensor:
    """Weights that rise over ``length`` from each end of ``span`` that lies inside ``whole``."""
    rising = (
        torch.sin(
            (torch.arange(1, len(span) + 1, dtype=torch.float32, device="cpu"))
            .div(length + 1)
            .clamp(max=1)
            * math.pi
            / 2
        )
        ** 2
    )
    weights = torch.ones_like(rising)
    if span.start > whole.start:
        weights *= rising
    if span.stop < whole.stop:
        weights *= rising.flip(0)
    return weights
