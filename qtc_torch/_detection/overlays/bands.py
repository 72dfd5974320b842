"""The dimmed band that some subtitles stand on. The frame shows through it, so it is undone.

Across a band's edge the brightness falls by one ratio, whatever the scene is. A scene's own edges
are seldom that straight and that even, and never on both sides of the text alike.
"""

from collections.abc import Sequence
from statistics import median_low
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._vision.morphology import dilated, eroded
from .veils import Veil

# Set by judgement; checked on a few bands, and on thirty captioned shots that have none.
GAINS = (0.15, 0.8)  # a darker band leaves too little to bring back
DARK = 4 / 255  # of white: keeps the ratio of two dark greys finite
_AGREEMENT = 0.2  # the difference in log ratios within which two steps agree
_AGREEING = 0.6  # the share of a band's edge that must agree
_SHORTEST = 24  # pixels of text
_SAME_PLACE = 3  # pixels by which one band's edges may differ between frames
_FEWEST_FRAMES = 3  # frames that must show the same band


class Band(NamedTuple):
    top: int
    bottom: int
    left: int
    right: int
    gain: float  #: the share of the light that passes

    @property
    def region(self) -> tuple[slice, slice]:
        return slice(self.top, self.bottom), slice(self.left, self.right)

    def veil(self, top: int, left: int) -> Veil:
        """Give the band as a black, evenly opaque overlay in the frame, given its crop's place."""
        place = top + self.top, top + self.bottom, left + self.left, left + self.right
        return Veil(*place, np.full((2, 1, 1), 1 - self.gain, np.float16))

    def undone(self, frame: Tensor) -> Tensor:
        """Brighten the band's part of a ``(1, 3, h, w)`` frame back."""
        bare = frame.clone()
        bare[(..., *self.region)].div_(self.gain).clamp_(max=1)
        return bare

    def is_like(self, other: "Band") -> bool:
        return max(abs(a - b) for a, b in zip(self[:4], other[:4], strict=True)) <= _SAME_PLACE

    def rim(self, like: Tensor) -> Tensor:
        """Give the band's edge, which compression has blurred too much to undo."""
        inside = torch.zeros_like(like)
        inside[(..., *self.region)] = True
        return dilated(inside, 1) & ~eroded(inside, 1)


def agreed(bands: Sequence[Band | None]) -> Band | None:
    """Choose the band that most frames have, the first's if possible, so it cannot flicker."""
    found = [band for band in bands if band]
    for band in found:
        alike = [other for other in found if band.is_like(other)]
        if len(alike) >= min(_FEWEST_FRAMES, len(bands)):
            top, bottom, left, right, gain = map(median_low, zip(*alike, strict=True))
            return Band(top, bottom, left, right, gain)
    return None


def detect_band(colour: Tensor, strokes: Tensor, box: tuple[slice, slice]) -> Band | None:
    """Detect a band behind the ``strokes`` of a ``(1, 3, h, w)`` crop, within the ``box``."""
    grey, text = torch.cat([colour.mean(1), strokes[0].to(colour.dtype)]).cpu().numpy()
    rows, columns = np.flatnonzero(text.any(1)), np.flatnonzero(text.any(0))
    if len(columns) < _SHORTEST:
        return None
    light = np.where(text > 0, np.nan, np.log(grey + DARK))
    across = slice(columns[0], columns[-1] + 1)
    middle = int(np.median(rows))
    top, bottom = _edges(light[:, across], middle, middle)
    if not (top and bottom) or abs(top.fall - bottom.fall) > _AGREEMENT:
        return None
    down = slice(top.place, bottom.place)
    left, right = _edges(light[down].T, columns[0] + 4, columns[-1] - 4, top.fall)
    gain = _gain(grey[:, across], text[:, across] == 0, top.place, bottom.place)
    band = Band(
        max(top.place, box[0].start),
        min(bottom.place, box[0].stop),
        max(left.place if left else 0, box[1].start),
        min(right.place if right else grey.shape[1], box[1].stop),
        gain,
    )
    fits = band.top < band.bottom and band.left < band.right
    return band if fits and GAINS[0] < gain < GAINS[1] else None


class _Edge(NamedTuple):
    place: int  #: the first row after it
    fall: float  #: the log ratio of outside to inside


def _edges(
    light: np.ndarray, first: int, last: int, fall: float | None = None
) -> Sequence[_Edge | None]:
    """Find the clearest straight fall before row ``first``, and rise after ``last``."""
    padded = np.pad(light, ((2, 1), (0, 0)), "edge")
    wide, sharp = padded[:-3] - padded[3:], padded[1:-2] - padded[2:-1]
    found: list[_Edge | None] = []
    for sign, places in ((1, slice(1, first)), (-1, slice(last + 1, None))):
        steps = np.nan_to_num(sign * wide[places])
        falls = np.median(steps, 1) if fall is None else np.full(len(steps), fall)
        agreeing = (np.abs(steps - falls[:, None]) < _AGREEMENT * (1 + falls[:, None])).mean(1)
        clear = (agreeing > _AGREEING) & (falls > -np.log(GAINS[1]))
        if not clear.any():
            found.append(None)
            continue
        best = int(np.argmax(np.where(clear, np.nan_to_num(sign * sharp[places]).mean(1), -np.inf)))
        found.append(_Edge(places.start + best, float(falls[best])))
    return found


def _gain(grey: np.ndarray, clear: np.ndarray, top: int, bottom: int) -> float:
    """Estimate a band's gain as the median ratio across both edges, where slopes cancel."""
    inner, outer = [top + 1, bottom - 2], np.clip([top - 2, bottom + 1], 0, len(grey) - 1)
    ratios = (grey[inner] / np.maximum(grey[outer], DARK))[clear[inner] & clear[outer]]
    return float(np.median(ratios)) if ratios.size else 1.0
