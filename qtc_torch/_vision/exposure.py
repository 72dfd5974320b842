"""How the light changes from frame to frame, as it does in a fade and in flicker."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .filters import blur, pooled
from .flow import Flows, warp

# Tuned on fades and flicker over thirty shots, and on four clips that have neither.
_FLAT = (0.5 / 255) ** 2  # the variance that rounding leaves in a black frame
_TOWARDS_BLACK = 0.002  # of the squared mean: where a picture is flat, its mean tells the gain
_CELL = 16  # pixels a side of the means that are compared without a flow
_CLEARLY_BETTER = 0.5  # the share of the usual squared difference that relighting may leave
_OUTLIER = 0.05  # of white: a difference of this size counts a quarter
_STEADY = 0.02  # the logarithm of a gain from one frame to the next that motion alone can give
_DARKEST = 0.02  # of the brightest frame: a lower gain would only magnify the rounding


class Exposure(NamedTuple):
    """Each frame is its gain times some other picture, plus its offset."""

    gain: Tensor  #: ``(N, 1, 1, 1)``
    offset: Tensor  #: ``(N, 3, 1, 1)``

    def applied(self, colours: Tensor) -> Tensor:
        return torch.addcmul(self.offset, colours, self.gain)

    def undone(self, colours: Tensor) -> Tensor:
        return (colours - self.offset) / self.gain


def exposure_against(pictures: Tensor, frames: Tensor, weights: Tensor) -> Exposure:
    """Match the pictures' mean and spread to the frames'. A regression would flatten the gain."""
    weights = weights / (weights.sum((2, 3), keepdim=True) + 1e-9)
    both = torch.stack([pictures.expand_as(frames), frames])
    means = (both * weights).sum((3, 4), keepdim=True)
    spreads = ((both - means).square_() * weights).sum((3, 4), keepdim=True)
    spreads = (spreads + _TOWARDS_BLACK * means.square()).mean(2, keepdim=True) + _FLAT
    gain = (spreads[1] / spreads[0]).sqrt()
    return Exposure(gain, means[1] - gain * means[0])


def robust_exposure(pictures: Tensor, frames: Tensor, weights: Tensor) -> Exposure:
    """The same, but without what has moved in front of the scene."""
    exposure = exposure_against(pictures, frames, weights)
    for _ in range(2):
        errors = (exposure.applied(pictures) - frames).square_().mean(1, keepdim=True)
        exposure = exposure_against(pictures, frames, weights / (1 + errors / _OUTLIER**2) ** 2)
    return exposure


def plain_exposure(frames: Tensor, known: Tensor) -> Exposure:
    """Follow the changes of light in ``(T, C, H, W)`` that are plain to see without a flow."""
    both = known[:-1] * known[1:]
    earlier, later = (pooled(part * both, _CELL) for part in (frames[:-1], frames[1:]))
    weights = pooled(both, _CELL)
    earlier, later = (part / weights.clamp(min=1e-3) for part in (earlier, later))
    return accumulated(_clear_steps(earlier, later, weights))


def exposure_steps(frames: Tensor, flows: Flows) -> Exposure:
    """Compare each of ``(T, 4, H, W)`` frames, colour and known share, with the next."""
    earlier, later = frames[:-1], frames[1:]
    # Each is moved half of the time, as the one that is moved loses a little contrast.
    pairs = (warp(earlier, flows.backward, outside="zeros"), earlier)
    first = blur(pooled(torch.cat(pairs, 2), 2))
    second = blur(pooled(torch.cat([later, warp(later, flows.forward, outside="zeros")], 2), 2))
    weights = (first[:, 3:] * second[:, 3:] > 0.99).to(frames.dtype)
    return _clear_steps(first[:, :3], second[:, :3], weights)


def accumulated(steps: Exposure) -> Exposure:
    """Give the exposure of every frame, against the one that has the most contrast."""
    logarithms = torch.cat([steps.gain.new_zeros(1, 1, 1, 1), steps.gain.log().cumsum(0)])
    gain = (logarithms - logarithms.amax()).exp().clamp(min=1e-12).double()
    first = steps.offset.new_zeros(1, *steps.offset.shape[1:])
    offsets = torch.cat([first, (steps.offset / gain[1:]).cumsum(0)])
    offsets = (offsets - offsets.index_select(0, gain.argmax()[None])) * gain
    return Exposure(gain.clamp(min=_DARKEST).to(first.dtype), offsets.to(first.dtype))


def _clear_steps(earlier: Tensor, later: Tensor, weights: Tensor) -> Exposure:
    """Keep the changes of light that fit most of the picture, since false ones would add up."""
    steps = robust_exposure(earlier, later, weights)
    left, before = (
        (one - later).square_().mean(1, keepdim=True).add_(_FLAT)
        for one in (steps.applied(earlier), earlier)
    )
    gained = ((left / before).log_() * weights).sum((1, 2, 3), keepdim=True)
    is_clear = gained < math.log(_CLEARLY_BETTER) * weights.sum((1, 2, 3), keepdim=True)
    is_clear &= steps.gain.log().abs() > _STEADY
    return Exposure(steps.gain.where(is_clear, 1), steps.offset * is_clear)
