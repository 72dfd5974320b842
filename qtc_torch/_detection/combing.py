"""Noticing fields that are woven into frames, in a clip that is being searched as progressive."""

import warnings
from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np

from .._solving.frame import MaskedFrame

# Tuned on 3:2 pulldown, against thirty shots and eleven films that have none.
_TOOTH, _TEETH = 12 / 255, 5  # the step from each row to the next, and how many alternate
_COMBED, _OVER_STRIPES = 1e-3, 8  # a share of the pixels; fine stripes show in every frame
_RECENT, _COLUMN_STEP = 10, 4  # frames that hold two cycles of pulldown


def warning_of_pulldown(frames: Iterable[MaskedFrame], white: float) -> Iterator[MaskedFrame]:
    """The same frames."""
    stream, recent = iter(frames), deque[float](maxlen=_RECENT)
    for frame in stream:
        yield frame
        green = frame.pixels[:, ::_COLUMN_STEP, 1].float().cpu().numpy()
        recent.append(_combed_share(green, _TOOTH * white))
        combed = np.greater(recent, max(_COMBED, _OVER_STRIPES * min(recent)))
        if np.count_nonzero(combed[1:] > combed[:-1]) > 1:  # a cut would begin it only once
            warnings.warn(
                "some frames are combed, as by 3:2 pulldown, and much of their dirt may be left: "
                "undo it first (FFmpeg's fieldmatch,decimate), or give --fields top or bottom",
                stacklevel=1,
            )
            break
    yield from stream


def _combed_share(frame: np.ndarray, tooth: float) -> float:
    steps = np.diff(frame, axis=0)
    steps[::2] *= -1  # a comb's steps then all have one sign
    combs = [steps > tooth, steps < -tooth]
    for _ in range(_TEETH - 1):
        combs = [comb[1:] & comb[:-1] for comb in combs]
    return sum(map(np.count_nonzero, combs)) / frame.size
