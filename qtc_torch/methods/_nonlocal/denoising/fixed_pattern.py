"""Fixed-pattern noise: an offset of each column, or of each row, that is the same in every frame.

The median step from one column to the next leaves out the scene and keeps the offsets' step. It is
measured in a few strips. Offsets are the same in all of them, and new in every column. The scene's
own upright lines are few, or repeat regularly, or are blurred by the lens.
"""

import numpy as np
import torch
from scipy import ndimage
from scipy.linalg import solveh_banded
from torch import Tensor

from .white_noise import MEDIAN_OF_NORMAL

_STRIPS = 4  # in which the steps are measured
# Tuned on offsets over thirty shots, and on the same shots with fences, and with neither.
_FAINTEST = 1 / 255  # of white: the σ of offsets worth removing; a rounded ramp has less
_LINE = 4.0  # times the steps' σ, beyond which one is a line in the scene
_REGULAR = 10.0  # times the power around it, beyond which a peak of their spectrum is a fence
_AROUND = 15  # bins over which that power is taken
_SMOOTH = 9  # columns over which a step's mean is the scene's slope
_SHARED = 0.6  # of a strip's variance, that the other strips must have too
_SHARP = -0.3  # the most that neighbouring steps may correlate; independent offsets give −0.5


def column_steps(planes: Tensor) -> Tensor:
    """Give the ``(3, strips, W − 1)`` median steps in ``(3, H, W)``, which is NaN where unknown."""
    strips = planes.diff().tensor_split(_STRIPS, 1)
    return torch.stack([strip.nanmedian(1).values for strip in strips], 1).nan_to_num_()


def column_offsets(steps: np.ndarray) -> np.ndarray:
    """Estimate ``(3, W)`` offsets from `column_steps`. They are 0 in a plane that has none."""
    return np.stack([_offsets(strips) for strips in steps.astype(float)]).astype(steps.dtype)


def _offsets(strips: np.ndarray) -> np.ndarray:
    steps, is_seen = np.median(strips, 0), strips.any(0)  # a bar or a hole has no steps
    if is_seen.sum() < len(steps) / 3:
        return np.zeros(len(steps) + 1)
    limit = _LINE * _variance(strips[:, is_seen]) ** 0.5
    # The scene's slopes are smooth, and would hide that the strips agree.
    fine = strips - ndimage.uniform_filter1d(strips.clip(-limit, limit), _SMOOTH)
    fine_steps, misfit = np.median(fine, 0), _misfit(fine[:, is_seen])
    variance = _variance(fine_steps[is_seen])
    is_line, shared = fine_steps**2 > _LINE**2 * variance, variance - misfit / _STRIPS
    kept = fine_steps * ~is_line
    if (
        _is_regular(fine_steps)
        or shared / 2 < _FAINTEST**2
        or shared < _SHARED * (shared + misfit)
        or kept[1:] @ kept[:-1] > _SHARP * (kept @ kept)
    ):
        return np.zeros(len(steps) + 1)
    # The likeliest offsets, given that they are independent and that each step has its own error.
    errors = (_misfit(strips[:, is_seen]) + strips.var(0, ddof=1)) / (2 * _STRIPS) + 1e-3 * shared
    weights = np.pad(~is_line / errors, 1)
    bands = np.stack([-weights[:-1], weights[:-1] + weights[1:] + 2 / shared])
    return solveh_banded(bands, -np.diff(weights * np.pad(steps, 1)))


def _is_regular(steps: np.ndarray) -> bool:
    power = np.abs(np.fft.rfft(steps * np.hanning(len(steps)))) ** 2
    is_peak = power > _REGULAR * ndimage.median_filter(power, _AROUND, mode="mirror")
    return bool(power[is_peak].sum() > power[~is_peak].sum())


def _misfit(strips: np.ndarray) -> float:
    """Estimate the variance of what each strip has alone."""
    return _variance(strips - np.roll(strips, 1, 0)) / 2


def _variance(values: np.ndarray) -> float:
    return float(np.median(np.abs(values)) / MEDIAN_OF_NORMAL) ** 2
