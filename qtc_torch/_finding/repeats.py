"""Frames that a transfer shows twice or three times, dirt and all."""

from statistics import median_low

import numpy as np
from torch import Tensor

from .._vision.filters import pooled

# Tuned on three early films, two of which nearly repeat frames.
_LIKENESS = 0.4  # of the usual change, both on average and where it is greatest
_SLIGHT = 16.0  # levels, in any 4×4 pixels
_NEARBY = 3
_LONGEST = 3


def first_showings(grey: Tensor) -> np.ndarray:
    """For each frame of ``(T, 1, H, W)``, the index of the first that shows the same picture."""
    first = np.arange(len(grey))
    if len(grey) < 3:
        return first
    cells = pooled(grey.diff(dim=0).abs_(), 4).flatten(1)
    changes = cells.new_empty(2, len(cells))
    changes[0], changes[1] = cells.mean(1), cells.amax(1)
    mean, peak = changes.cpu().numpy()
    for gap in range(len(mean)):
        nearby = [
            n for n in range(gap - _NEARBY, gap + _NEARBY + 1) if n != gap and 0 <= n < len(mean)
        ]
        alike = all(x[gap] < _LIKENESS * np.quantile(x[nearby], 0.7) for x in (mean, peak))
        # Beside a flash or a lost frame, any change is small against the usual one.
        slight = peak[gap] < max(_SLIGHT, _LIKENESS * median_low(peak[nearby]))
        if alike and slight and gap + 1 - first[gap] < _LONGEST:
            first[gap + 1] = first[gap]
    return first
