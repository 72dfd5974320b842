"""Hiding the seam between a fill and the known pixels around it."""

from torch import Tensor

from .filters import blur
from .pyramids import pyramid_fill

_FADE = 0.01  # the weight of a missing pixel against one of the rim; more makes the spread shorter


def rim_of(known: Tensor, width: int = 1) -> Tensor:
    """Give the known pixels of ``(N, 1, H, W)`` that lie within so many of a missing one."""
    return known * (blur(known, width) < 0.999)


def seam_correction(error: Tensor, known: Tensor, rim: Tensor | None = None) -> Tensor:
    """Spread a fill's ``(N, C, H, W)`` error on the rim of its holes inwards, fading with distance.

    This is the membrane of Poisson image editing (Pérez, Gangnet and Blake 2003), approximated by
    a pyramid. The fill plus the correction meets its surroundings without a step.
    """
    rim = rim_of(known) if rim is None else rim
    return pyramid_fill(error * rim, rim + _FADE * (1 - known))
