"""Letterbox and pillarbox bars: the flat strips along a frame's sides that hold no picture."""

import numpy as np
import torch
from torch import Tensor

from .regions import Region

# Set by judgement, as shares of white.
_FLAT = 2.5 / 255  # the mean deviation along a bar's row, which a codec or faint noise leaves
_SAME_TONE = 5 / 255  # of white: how far a line of a bar may differ from the outermost
_EDGE = 3.0  # times a bar's own deviation, by which the picture beside it differs from it
_LEAST_EDGE = 3 / 255  # of white: the least step from a bar to the picture
_SOFT_ROWS = 3  # that a scaler may blur the edge over
_MOST = 0.7  # of the frame or of a crop of it, for one bar


def picture_within_bars(grey: Tensor, known: Tensor) -> Region:
    """The rows and columns of ``(T, H, W)`` that are not bars. Only ``known`` pixels count."""
    weights, parts = known.to(grey.dtype), []
    for along in (2, 1):
        counts = weights.sum((0, along), keepdim=True)
        tones = (grey * weights).sum((0, along), keepdim=True) / counts
        deviations = ((grey - tones).abs_() * weights).sum((0, along), keepdim=True) / counts
        parts.append(torch.stack([tones.flatten(), deviations.flatten()]))
    rows, columns = np.split(torch.cat(parts, 1).cpu().numpy(), [grey.shape[1]], 1)
    return _between_bars(rows), _between_bars(columns)


def _between_bars(lines: np.ndarray) -> slice:
    start, stop = _depth(*lines), lines.shape[1] - _depth(*lines[:, ::-1])
    return slice(start, stop) if start < stop else slice(0, lines.shape[1])


def _depth(tones: np.ndarray, deviations: np.ndarray) -> int:
    """Of the bar at the start, or 0. A line of which nothing is known is NaN, and ends it."""
    is_bar = (deviations < _FLAT) & (np.abs(tones - tones[0]) < _SAME_TONE)
    depth = int(is_bar.argmin())
    if not 0 < depth <= _MOST * len(tones):
        return 0
    # A plain sky turns into the scene by degrees, and a bar ends at once.
    beyond = min(depth + _SOFT_ROWS, len(tones) - 1)
    step = abs(tones[beyond] - tones[0]) + deviations[beyond]
    return depth if step > max(_EDGE * deviations[:depth].max(), _LEAST_EDGE) else 0
