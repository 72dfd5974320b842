"""The dark, translucent plate behind a camera's date. It is a band that holds still and has ends.

It is found without the text, and undone before the network looks, which would else mark it all. A
rectangle scores by how much of its outline falls by one ratio, so one side may lie on an edge of
the scene.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._vision.filters import detail
from ..._vision.morphology import dilated, eroded
from ..._vision.regions import Region
from .bands import DARK, GAINS, Band
from .veils import luma_of

# Tuned on plates of several sizes and opacities over thirty shots, and on the same shots with none.
_MOST_FRAMES = 8  # that are looked at
_FALLS = np.geomspace(-np.log(GAINS[0]), -np.log(GAINS[1]), 9)  # the log ratios that are tried
_AGREEMENT = 0.25  # of such a ratio, within which a step agrees with it
_LEAST_AGREEMENT = 0.07  # the least such tolerance
_TOO_DARK = 14 / 255  # of white: outside a plate, a grey under this says nothing of it
_EVEN_ODDS = 0.4  # the share of a stretch of outline that must agree, for it to be worth having
_CLEAR_SIDE = 0.5  # the share of each of three sides that must agree
_CLEAR_OUTLINE = 0.55  # and that of the whole outline
_STEP_LEFT = 0.5  # the share of the step across it that may remain once the plate is undone
_SMALLEST = (8, 24)  # rows and columns
_OBLONG = 1.5  # its least width over its height; a squarer shape may be a dark letter
_INK = 0.12  # of white: what is so much brighter than a plate lets through is ink
_INK_COVER = (0.03, 0.45)  # the shares of a plate that text covers, at least and at most
_THICK = 0.1  # the share of its ink that may lie over two pixels deep
_FRINGE = 5 / 255  # of white: the detail in colour from which an outline would show
_ROUNDS = 3  # in which the rows and then the columns are chosen


class _Steps(NamedTuple):
    """The log ratios across the boundary before each row, in ``(T, H, W)``."""

    wide: np.ndarray  #: over two pixels on each side, as an edge may be soft
    sharp: np.ndarray
    is_dark: np.ndarray

    @classmethod
    def of(cls, greys: np.ndarray) -> "_Steps":
        light = np.pad(np.log(greys + DARK / 4), ((0, 0), (2, 2), (0, 0)), "edge")
        is_dark = np.maximum(light[:, :-3], light[:, 3:]) < np.log(_TOO_DARK)
        return cls(light[:, :-3] - light[:, 3:], light[:, 1:-2] - light[:, 2:-1], is_dark)

    def agreeing(self, fall: float) -> np.ndarray:
        """Give ``(2, H + 1, W)``: how well each boundary serves as a first side, and as a last."""
        falls, tolerance = np.array([fall, -fall], np.float32).reshape(2, 1, 1, 1), _tolerance(fall)
        wide, sharp = (np.abs(steps - falls) < tolerance for steps in (self.wide, self.sharp))
        # Only the true boundary has most of the step between its own two pixels.
        agrees = (wide | sharp) * (self.sharp / falls).clip(0, 0.7) / 0.7
        return np.where(self.is_dark, _EVEN_ODDS, agrees).mean(1)


class _Outline(NamedTuple):
    score: float
    plate: Band
    sides: np.ndarray  #: the share of the top, bottom, left and right that agrees


def plate_in(crops: Sequence[Tensor], box: Region) -> Band | None:
    """Find a plate that most of these ``(1, 3, h, w)`` frames have in the box."""
    frames = torch.cat(list(crops[:: -(-len(crops) // _MOST_FRAMES)]))
    greys = luma_of(frames)[:, 0].cpu().numpy()
    down, across = _Steps.of(greys), _Steps.of(greys.swapaxes(1, 2))
    outlines = [
        _best_outline(down.agreeing(fall), across.agreeing(fall), box, float(np.exp(-fall)))
        for fall in _FALLS
    ]
    clear = [one for one in outlines if one and _is_clear(one)]
    if not clear:
        return None
    plate = max(clear, key=lambda one: one.score).plate
    plate = plate._replace(gain=_gain(greys, plate))
    # An opaque block on a plain ground falls by one ratio in luma too, but not in each colour.
    outside, inside = _beside_the_outline(frames.flatten(0, 1).cpu().numpy(), plate)
    left, before = (np.median(np.abs(inside / gain - outside)) for gain in (plate.gain, 1))
    return plate if left < _STEP_LEFT * before else None


def shows_in(plate: Band, frame: Tensor) -> bool:
    """Say whether a frame has the plate, which may come and go with its text."""
    outside, inside = _beside_the_outline(luma_of(frame)[0].cpu().numpy(), plate)
    return bool(np.abs(inside - plate.gain * outside).sum() < np.abs(inside - outside).sum())


def ink_on(plate: Band, frame: Tensor) -> Tensor:
    """Find the strokes too bright to lie under the plate, which a white scene would hide."""
    ink, place = torch.zeros_like(frame[:, :1], dtype=torch.bool), (..., *plate.region)
    ink[place] = luma_of(frame[place]) > plate.gain + _INK
    cover, thick = (mask[place].to(frame.dtype).mean() for mask in (ink, eroded(ink, 2)))
    is_text = (cover > _INK_COVER[0]) & (cover < _INK_COVER[1]) & (thick < _THICK * cover)
    return dilated(ink & is_text, 1)


def coloured_rim(plate: Band, frame: Tensor) -> Tensor:
    """Find where the outline cannot be undone, as a codec has spread the colour across it."""
    is_fringed = detail(frame - luma_of(frame), 2).abs_().amax(1, keepdim=True) > _FRINGE
    return plate.rim(is_fringed) & dilated(is_fringed, 1)


def _best_outline(
    down: np.ndarray, across: np.ndarray, box: Region, gain: float
) -> _Outline | None:
    rows, columns = (
        slice(span.start, min(span.stop, steps.shape[1] - 1))
        for span, steps in zip(box, (down, across), strict=True)
    )
    level = down[:, rows.start : rows.stop + 1, columns] - _EVEN_ODDS
    upright = across[:, columns.start : columns.stop + 1, rows] - _EVEN_ODDS
    if upright.shape[2] < _SMALLEST[0] or level.shape[2] < _SMALLEST[1]:
        return None
    # To begin with, the columns are those of the longest stretch of any one level edge.
    sums = np.pad(level.reshape(-1, level.shape[2]).cumsum(1), ((0, 0), (1, 0)))
    best = sums[(sums - np.minimum.accumulate(sums, 1)).max(1).argmax()]
    _, left, right = _best_pair(-best, best, _SMALLEST[1])
    for _ in range(_ROUNDS):
        _, top, bottom = _best_sides(level, upright, left, right, _SMALLEST[0])
        score, left, right = _best_sides(upright, level, top, bottom, _SMALLEST[1])
    # A line in the scene can pass for a level side, but the plate goes on as far as both ends do.
    goes_on = np.minimum(upright[0, left], upright[1, right]) > _CLEAR_SIDE - _EVEN_ODDS
    while top > 0 and goes_on[top - 1]:
        top -= 1
    while bottom < len(goes_on) and goes_on[bottom]:
        bottom += 1
    sides = [level[n, at, left:right].mean() for n, at in enumerate((top, bottom))]
    sides += [upright[n, at, top:bottom].mean() for n, at in enumerate((left, right))]
    place = top + rows.start, bottom + rows.start, left + columns.start, right + columns.start
    return _Outline(score, Band(*place, gain), np.array(sides) + _EVEN_ODDS)


def _best_sides(
    own: np.ndarray, others: np.ndarray, first: int, last: int, apart: int
) -> tuple[float, int, int]:
    """Choose two opposite sides, given the ``first`` and the ``last`` of the other two."""
    along = np.pad((others[0, first] + others[1, last]).cumsum(), (1, 0))
    starts, stops = own[:, :, first:last].sum(2)
    return _best_pair(starts - along, stops + along, apart)


def _best_pair(starts: np.ndarray, stops: np.ndarray, apart: int) -> tuple[float, int, int]:
    """Maximise ``starts[i] + stops[j]``, where j is at least so far after i."""
    totals = np.maximum.accumulate(starts)[:-apart] + stops[apart:]
    latest = int(totals.argmax())
    return float(totals[latest]), int(starts[: latest + 1].argmax()), latest + apart


def _is_clear(outline: _Outline) -> bool:
    _, (top, bottom, left, right, _), sides = outline
    is_oblong = right - left >= _OBLONG * (bottom - top)
    return is_oblong and np.sort(sides)[1] > _CLEAR_SIDE and sides.mean() > _CLEAR_OUTLINE


def _gain(greys: np.ndarray, plate: Band) -> float:
    """Take the median ratio across the outline, among those near the one that was tried."""
    outside, inside = _beside_the_outline(greys, plate)
    falls, tried = np.log((outside + 1e-4) / (inside + 1e-4)), -np.log(plate.gain)
    near = falls[(np.abs(falls - tried) < 1.5 * _tolerance(tried)) & (outside > _TOO_DARK)]
    return float(np.exp(-np.median(near))) if near.size else plate.gain


def _beside_the_outline(greys: np.ndarray, plate: Band) -> tuple[np.ndarray, np.ndarray]:
    """Give the greys of ``(T, H, W)`` just outside the plate, and those opposite them inside."""
    rows, columns = plate.region

    def ring(inset: int) -> np.ndarray:
        level = greys[:, :, columns].take(
            [plate.top + inset, plate.bottom - 1 - inset], 1, mode="clip"
        )
        upright = greys[:, rows].take([plate.left + inset, plate.right - 1 - inset], 2, mode="clip")
        return np.concatenate([level.ravel(), upright.ravel()])

    return ring(-2), ring(1)


def _tolerance(fall: float) -> float:
    return max(_AGREEMENT * fall, _LEAST_AGREEMENT)
