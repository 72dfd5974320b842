"""Bringing a full-size chroma plane back to a file's own samples, at their own siting.

A frame's chroma c is enlarged to U c before it is shown to a solver. The samples that best
explain a full-size plane p are U⁺ p, by least squares. Unlike an average, that neither shifts
nor blurs them: U⁺ U c = c.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import solveh_banded

_SHARPNESS = 0.6  # the parameter of the cubic with which FFmpeg's scaler enlarges
_REACH = 3  # samples on each side, beyond which the weights of U⁺ are negligible
_RIDGE = 1e-6  # keeps the normal equations of a tiny plane solvable
_SOLVED_TOGETHER = 512  # pixels whose weights are found at once, which bounds the memory


class Axis(NamedTuple):
    """How the chroma samples lie along the rows, or along the columns."""

    pixels: int
    step: int  #: pixels for each sample
    first: float  #: the position of the first sample, in pixels from the first pixel's centre

    def reach_of(self, samples: slice) -> slice:
        """Give the pixels on which these samples depend."""
        start, stop = (samples.start - _REACH) * self.step, (samples.stop + _REACH) * self.step
        return slice(max(start, 0), min(stop, self.pixels))


def subsampled(
    plane: np.ndarray, axes: tuple[Axis, Axis], samples: tuple[slice, slice]
) -> np.ndarray:
    """Compute a box of samples from the part of a full-size plane that is within their reach."""
    down, across = (
        _inverse_of_enlarging(axis)[span, axis.reach_of(span)]
        for axis, span in zip(axes, samples, strict=True)
    )
    return (across @ (down @ plane).T).T


@lru_cache(maxsize=16)
def _inverse_of_enlarging(axis: Axis) -> sparse.csr_array:
    """Compute U⁺ = (UᵀU)⁻¹Uᵀ as a ``(samples, pixels)`` matrix, cut off at `_REACH`."""
    if axis.step == 1:
        return sparse.csr_array(sparse.identity(axis.pixels, np.float32))
    enlarging = _enlarging(axis)
    count, normal = enlarging.shape[1], enlarging.T @ enlarging
    bands = np.stack([np.pad(normal.diagonal(k), (0, k)) for k in range(min(4, count))])
    bands[0] += _RIDGE
    parts = []
    for start in range(0, axis.pixels, _SOLVED_TOGETHER):
        pixels = np.arange(start, min(start + _SOLVED_TOGETHER, axis.pixels))
        weights = solveh_banded(bands, enlarging[pixels].toarray().T, lower=True)
        weights[np.abs(np.arange(count)[:, None] - pixels // axis.step) > _REACH] = 0
        parts.append(sparse.csr_array(weights))
    inverse = sparse.hstack(parts, format="csr")
    # A flat colour must stay as it is, though the far weights are gone.
    return sparse.csr_array(inverse / inverse.sum(1).reshape(-1, 1), dtype=np.float32)


def _enlarging(axis: Axis) -> sparse.csr_array:
    """Build U, the ``(pixels, samples)`` matrix of cubic interpolation."""
    count, pixels = -(-axis.pixels // axis.step), np.arange(axis.pixels)
    # The scaler stretches the samples over the picture, which matters if its size is odd.
    places = (pixels + 0.5) * count / axis.pixels - (axis.first + 0.5) / axis.step
    taps = np.floor(places).astype(int)[:, None] + np.arange(-1, 3)
    x = np.abs(places[:, None] - taps)
    near = (2 - _SHARPNESS) * x**3 - (3 - _SHARPNESS) * x**2 + 1
    weights = np.where(x < 1, near, -_SHARPNESS * (x - 1) * (x - 2) ** 2)
    at = pixels.repeat(4), taps.clip(0, count - 1).ravel()
    return sparse.csr_array((weights.ravel(), at), (axis.pixels, count))
