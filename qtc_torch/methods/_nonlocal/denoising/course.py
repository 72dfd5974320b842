"""Following the noise's level through a shot, as a camera's gain or a dissolve changes it.

Each pair of frames has a rough `loudness`, which quick motion raises too. So the noise is measured
with care where that is greatest and where it is least, and the loudness only places each frame
between the two.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage

from ...._vision.noise import NoiseModel
from ..._problem import Problem
from .estimation import loudness, measured

# Tuned on steps, ramps and dissolves over thirty shots, and on the same shots with steady noise.
_STEADY = 1.5**2  # the factor in variance, from the quietest frames to the loudest, of steady noise
_ROUGHLY_STEADY = 1.3  # that factor in a rougher measure, to which the picture adds
_LEAST_LOUD = (3 / 255) ** 2  # over all three planes: a codec's own noise comes and goes below this
_PAIRS = 3  # pairs of frames in a row that are measured together
_ALIKE = 4.0**2  # the factor within which they must be as loud; a frozen pair is no measure
_SMOOTHING = 5  # pairs in a running median, which keeps steps and ramps


class _Sample(NamedTuple):
    loudness: np.ndarray  #: of each pair of its frames
    frames: Problem


class Course:
    def __init__(self, length: int) -> None:
        self._loudness = np.full(length - 1, np.nan)
        self._ends: list[_Sample] = []  #: the quietest frames so far, and the loudest

    def add(self, first: int, run: Problem) -> None:
        """Add a run that begins at this frame of the shot."""
        own = loudness(run)
        self._loudness[first : first + len(own)] = own
        pairs, samples = np.flatnonzero(np.isfinite(own)), list(self._ends)
        for start in range(len(pairs) - _PAIRS + 1):
            chosen = pairs[start : start + _PAIRS]
            frames = Problem(*(part[chosen[0] : chosen[-1] + 2] for part in run))
            if own[chosen].max() < _ALIKE * own[chosen].min():
                samples.append(_Sample(own[chosen], frames))
        if samples:
            quietest = min(samples, key=lambda one: one.loudness.max())
            self._ends = [quietest, max(samples, key=lambda one: one.loudness.min())]

    def model(self, bare: Callable[[Problem], Problem]) -> NoiseModel | None:
        """Give the noise with each frame's level, or None if it is steady.

        ``bare`` takes from frames what is not to be measured.
        """
        if not self._ends:
            return None
        low, high = (float(np.median(end.loudness)) for end in self._ends)
        if high < _ROUGHLY_STEADY * low:
            return None
        ends = [bare(end.frames) for end in self._ends]
        quiet, loud = (measured([frames]) for frames in ends)
        if loud.variances().sum() < max(_STEADY * float(quiet.variances().sum()), _LEAST_LOUD):
            return None
        # Motion that was not followed differs between frames, but noise shows in each one too.
        stills = (measured([Problem(*(part[1:2] for part in frames))]) for frames in ends)
        in_the_quiet, in_the_loud = (one.variances().sum() for one in stills)
        if in_the_loud < _ROUGHLY_STEADY * in_the_quiet:
            return None
        least = (quiet.variances() / loud.variances()).clamp(max=1)
        shares = torch.from_numpy((self._of_frames() - low) / (high - low)).clamp(0, 1).to(least)
        return loud._replace(levels=least + (1 - least) * shares)

    def _of_frames(self) -> np.ndarray:
        """Give each frame's loudness. That of a pair is the mean of its two."""
        measured_pairs = np.flatnonzero(np.isfinite(self._loudness))
        smooth = ndimage.median_filter(self._loudness[measured_pairs], _SMOOTHING, mode="nearest")
        pairs = np.interp(np.arange(-2, len(self._loudness) + 2), measured_pairs, smooth)
        earlier, before, after, later = (pairs[n : len(pairs) - 3 + n] for n in range(4))
        # This is exact for a step and for a ramp.
        own = before + after - (earlier + later) / 2
        return own.clip(np.minimum(before, after), np.maximum(before, after))
