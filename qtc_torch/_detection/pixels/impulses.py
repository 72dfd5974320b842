"""Impulse noise: single pixels that took a value of their own, all over the frame.

Flat places show how common impulses are and what they look like. Each pixel is then weighed
between two accounts: its neighbours predict it, as closely as they predict each other; or it is
an impulse. Candidates lose their say in the prediction, and the weighing is repeated (EM).
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._vision.filters import blur, extremes, ring
from ..analysis.features import agreed
from ..marking import Marked, leniency

# Tuned on 0.5 to 40 % of random colours, and of salt and pepper, over the paper's clips.
_FLAT = 6.0  # levels within which the middle of a neighbourhood lies, if it is flat
_STANDS_OUT = 30.0  # levels by which an impulse differs from its neighbours
_COLOURED = 20.0  # levels of chroma from which an impulse counts as coloured
_SATURATED = 12.0  # levels: the width of the ranges taken for salt and for pepper
_ALIKE = 8.0  # levels
_LEAST_RATE = 0.002  # rarer impulses are left to the detector for dirt
_BY_CHANCE = 3  # pixels
_ROUNDS = 6  # rounds in which the impulses are weighed and mended
_LEAST_SPREAD = (2.0, 1.0)  # of brightness and of colour, in levels
_TAILS = 5.0  # Student's degrees of freedom
_LEAST_SURPRISE = 7.0  # levels by which any pixel may differ from the frames around
_PER_DISAGREEMENT = 2.2  # further levels, for each by which those frames disagree
_LONE = 2.8  # how many times its neighbourhood's mean surprise an impulse has
_LOGITS_PER_SURPRISE = 2.0  # logits for each factor of e in the surprise
_LEAST_CHANCE = 0.15  # a missed impulse costs far more than a pixel that is filled needlessly
_IMPULSE = -0.5  # the logit above which a pixel is marked
_SAMPLED_PIXELS = 2**15  # pixels on which a frame is tested for impulses


class Impulses(NamedTuple):
    """Both are ``(1, 1, H, W)``."""

    logits: Tensor
    is_bright: Tensor  #: whether each pixel is brighter than its neighbours predict

    def marked(self, sensitivity: float, polarity: str | None) -> Marked:
        margin = self.logits - _IMPULSE
        where = margin > -leniency(sensitivity)
        if polarity:  # pixel by pixel, since bright and dark ones touch
            where &= self.is_bright == (polarity == "bright")
        return Marked(where, margin)


def impulse_shares(frames: Tensor, beside: Callable[[], Tensor | None]) -> dict[int, list[float]]:
    """Find those of ``(N, 3, H, W)`` frames, from 0 to 1, that have impulses.

    Each comes with its shares of coloured, grey and saturated ones. ``beside`` gives a neighbour
    of each frame, and is called only if some frame seems to have impulses.
    """
    height, width = frames.shape[-2:]
    rows = min(max(_SAMPLED_PIXELS // width, 3), height)
    middle = ..., slice((height - rows) // 2, (height + rows) // 2), slice(None)
    sample = 255 * frames[middle]
    is_suspect = (_share_standing_out(sample) >= _LEAST_RATE / 2).tolist()
    if not any(is_suspect):
        return {}
    others = beside()
    census = _census(sample, None if others is None else 255 * others[middle]).tolist()
    return {n: own for n, own in enumerate(census) if is_suspect[n] and sum(own) >= _LEAST_RATE}


def weigh_impulses(
    frame: Tensor, shares: Sequence[float], beside: Sequence[Tensor]
) -> tuple[Impulses, Tensor]:
    """Give each pixel's logit of being an impulse, and the frame roughly mended.

    The frame, and those ``beside`` it, are ``(1, 3, H, W)`` from 0 to 1.
    """
    (coloured, *plain), frame = shares, 255 * frame
    # A random colour hardly ever turns up again nearby, but a random grey does.
    seen = _seen_again(frame, [255 * other for other in beside], coloured > sum(plain))
    impulses, mended = _weighed(frame, shares, seen)
    return impulses, mended / 255


def lone_surprises(residuals: Tensor) -> Tensor:
    """Logits from the ``(N, 2, H, W)`` residuals against two other frames, from −1 to 1.

    In fine detail any value is likely, and only they can tell an impulse.
    """
    before, after = (255 * residuals).split(1, 1)
    expected = _LEAST_SURPRISE + _PER_DISAGREEMENT * blur((before - after).abs_(), 2)
    surprise = agreed(before, after).abs_() / expected
    return _LOGITS_PER_SURPRISE * (surprise * (surprise > _LONE * blur(surprise))).log()


def _share_standing_out(sample: Tensor) -> Tensor:
    """Give the share of pixels unlike all four neighbours, which rules out most frames."""
    middle = sample[..., 1:-1, 1:-1]
    sides = (
        sample[..., :-2, 1:-1],
        sample[..., 2:, 1:-1],
        sample[..., 1:-1, :-2],
        sample[..., 1:-1, 2:],
    )
    apart = torch.stack([(side - middle).abs_().amax(1) for side in sides])
    return (apart.amin(0) > _STANDS_OUT).to(sample.dtype).mean((1, 2))


def _census(now: Tensor, other: Tensor | None) -> Tensor:
    """Estimate the ``(N, 3)`` shares of coloured, grey and saturated impulses, in flat places."""
    grey = now.mean(1, keepdim=True)
    ordered = torch.cat([ring(grey, 1), ring(grey, 2)]).sort(0).values
    flat = ordered[11] - ordered[4] < _FLAT
    apart = now - ring(now, 1).sort(0).values[3]
    odd = flat & (apart.abs().amax(1, keepdim=True) > _STANDS_OUT)
    # Half of those around a speck, a streak or a line are like it.
    odd &= ((ring(now, 1) - now).abs().amax(2, keepdim=True) < _STANDS_OUT / 2).sum(0) == 0
    if other is not None:  # a star or a rivet is in the next frame too
        least, most = extremes(other, other)
        odd &= (now - now.clamp(least, most)).abs().amax(1, keepdim=True) > _FLAT
    saturated, coloured = _is_saturated(now), _split(apart)[1].sum(1, keepdim=True) > _COLOURED**2
    kinds = torch.cat([coloured & ~saturated, ~coloured & ~saturated, saturated], 1) & odd
    counts = kinds.sum((2, 3), dtype=now.dtype) - _BY_CHANCE
    return counts.clamp(min=0) / flat.sum((2, 3)).clamp(min=500)


def _seen_again(frame: Tensor, beside: Sequence[Tensor], reach: bool) -> Tensor:
    """Fine detail that a frame beside this one shows too, within ``reach``."""
    seen = torch.zeros_like(frame[:, :1], dtype=torch.bool)
    for other in beside:
        places = torch.cat([other[None], ring(other, 1)]) if reach else other[None]
        seen |= (places - frame).abs_().amax(2, keepdim=True).amin(0) < _ALIKE
    return seen & ~_is_saturated(frame)


def _weighed(frame: Tensor, shares: Sequence[float], seen: Tensor) -> tuple[Impulses, Tensor]:
    prediction = ring(frame, 1).sort(0).values[3:5].mean(0)
    confidence = None
    least = frame.new_ones(1, 2, 1, 1) * _LEAST_SPREAD[1] ** 2
    least[:, 0] = _LEAST_SPREAD[0] ** 2
    saturated = _is_saturated(frame).to(frame.dtype) / (8 * _SATURATED)
    for _ in range(_ROUNDS):
        errors = torch.cat(_split(frame - prediction), 1)
        errors = torch.cat([errors[:, :1], errors[:, 1:].mean(1, keepdim=True)], 1)
        if confidence is None:
            confidence = (1 + errors.sum(1, keepdim=True) / _STANDS_OUT**2) ** -4
        variance = _mean_nearby(errors, confidence, 2) + least
        bright, colour = (errors / variance).split(1, 1)
        of_bright = (1 + bright / _TAILS) ** (-(_TAILS + 1) / 2) / (2.6 * variance[:, :1].sqrt())
        of_colour = (1 + 2 * colour / _TAILS) ** (-_TAILS / 2 - 1) / (2 * math.pi * variance[:, 1:])
        neutral = torch.exp(-_split(frame)[1].sum(1, keepdim=True) / 8) / (8 * math.pi)
        grey_like = of_colour.maximum(neutral)
        as_impulse = shares[0] / 256**3 * 3**0.5 + shares[1] * grey_like / 256
        as_impulse = as_impulse + shares[2] * saturated * grey_like.clamp(min=1e-3)
        chance = ~seen * as_impulse / (as_impulse + of_bright * of_colour + 1e-30)
        confidence = (1 - chance) ** 2
        prediction = _predict_from_neighbours(frame, confidence)
    logits = chance.logit(1e-6) - math.log(_LEAST_CHANCE)
    is_bright = (frame - prediction).sum(1, keepdim=True) > 0
    return Impulses(logits, is_bright), torch.where(chance > _LEAST_CHANCE, prediction, frame)


def _predict_from_neighbours(frame: Tensor, confidence: Tensor) -> Tensor:
    """Predict each pixel from its neighbours by their confidence, the nearest above all."""
    both = torch.cat([frame * confidence, confidence], 1)
    padded = pad(both, (1, 1, 1, 1))
    sums = (
        padded[..., 1:-1, 2:]
        + padded[..., 1:-1, :-2]
        + padded[..., 2:, 1:-1]
        + padded[..., :-2, 1:-1]
    )
    near = blur(both)
    sums += 0.2 * (9 * near - both) + 0.01 * blur(near, 2)
    return sums[:, :3] / (sums[:, 3:] + 1e-12)


def _mean_nearby(values: Tensor, confidence: Tensor, passes: int) -> Tensor:
    """Average the neighbours by their confidence, without the pixel itself."""
    both = torch.cat([values * confidence, confidence], 1)
    sums = (blur(both, passes) - both / 9).clamp(min=0)
    return sums[:, :-1] / (sums[:, -1:] + 1e-3)


def _split(colours: Tensor) -> tuple[Tensor, Tensor]:
    """Give the squares of the brightness, and of two orthonormal colour differences."""
    red, green, blue = colours.split(1, 1)
    differences = torch.cat([(red - blue) / 2**0.5, (red - 2 * green + blue) / 6**0.5], 1)
    return colours.mean(1, keepdim=True).square(), differences.square()


def _is_saturated(frames: Tensor) -> Tensor:
    return ((frames - 127.5).abs() > 127.5 - _SATURATED / 2).all(1, keepdim=True)
