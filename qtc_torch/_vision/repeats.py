"""Finding the frames that only repeat the last, dirt and noise and all.

Detection, the fill and the denoiser all decide by `is_repeat`.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, takewhile
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.streams import in_context, with_those_after
from .filters import pooled
from .frame import MaskedFrame

LONGEST_HOLD = 6  #: frames; an image that stays longer is a still scene

# Tuned on early films that repeat frames.
_LIKENESS = 0.4  # a repeat's change, as a share of the changes that bound its run, at most
_LEAST_STEP = 0.15  # levels: the mean change from one unique frame to the next, at least
_SLIGHT_PEAK = 16.0  # levels: a repeat's worst cell changes less than this,
_SLIGHT_MEAN = 1.0  # levels: or else its mean change is less than this
_SAMPLED_SIDE = 360  # pixels: a larger frame is compared on every few rows and columns
_CELL = 4  # sampled pixels a side
_LEAST_COMPARED = 0.5  # the share of two frames that both must show


class Hold(NamedTuple):
    """A unique frame, and the numbers of it and its repeats."""

    frame: MaskedFrame
    numbers: range


class Change(NamedTuple):
    """From one frame to the next, in 8-bit levels: over the frame, and in its worst cell."""

    mean: float
    peak: float


def holds(frames: Iterable[MaskedFrame], white: float) -> Iterator[Hold]:
    """Group a stream of frames, which are on the host, into runs of repeats."""

    def measured() -> Iterator[tuple[MaskedFrame, Change | None]]:
        last = None
        for frame in frames:
            sample = _sampled(frame.pixels[None], frame.observed[None], white)
            yield frame, None if last is None else _changes(_measure(sample - last).numpy())[0]
            last = sample

    def numbered() -> Iterator[tuple[int, MaskedFrame]]:
        count, before = 0, deque[Change | None](maxlen=LONGEST_HOLD - 1)
        for (frame, change), after in with_those_after(measured(), LONGEST_HOLD - 1):
            count += not is_repeat(list(before), change, [later for _, later in after])
            before.appendleft(change)
            yield count, frame

    for _, showings in groupby(numbered(), key=lambda pair: pair[0]):
        first, *repeats = (frame for _, frame in showings)
        yield Hold(first, range(first.number, first.number + 1 + len(repeats)))


def repeats_in(video: Tensor, observed: Tensor) -> np.ndarray:
    """Say whether each frame of ``(T, H, W, 3)``, with white at 1, repeats the one before.

    An exact copy always does, however long the picture stays.
    """
    if len(video) == 1:
        return np.zeros(1, bool)
    table = _measure(_sampled(video, observed, 1.0).diff(dim=0))
    changes = [None, *_changes(table.cpu().numpy())]
    runs = in_context(changes, LONGEST_HOLD - 1)
    return np.array([change == (0, 0) or is_repeat(a, change, b) for a, change, b in runs])


def is_repeat(
    before: Sequence[Change | None], change: Change | None, after: Sequence[Change | None]
) -> bool:
    """Say whether this is one of a few slight changes between two far greater ones.

    The others come nearest first. None stands where nothing can be compared.
    """
    if change is None or (change.peak > _SLIGHT_PEAK and change.mean > _SLIGHT_MEAN):
        return False

    def is_slight_too(other: Change | None) -> bool:
        return other is not None and (
            other.mean < max(change.mean / _LIKENESS, _LEAST_STEP)
            or other.peak < change.peak / _LIKENESS
        )

    run, bounds = 1, list[Change | None]()
    for side in (before, after):
        count = len(list(takewhile(is_slight_too, side)))
        run += count
        bounds += side[count : count + 1]
    return run < LONGEST_HOLD and any(bounds)


def _sampled(video: Tensor, observed: Tensor, white: float) -> Tensor:
    """Give the green channel in 8-bit levels, with NaN where it is missing."""
    step = max(min(video.shape[1:3]) // _SAMPLED_SIDE, 1)
    green, known = video[:, ::step, ::step, 1], observed[:, ::step, ::step, -1]
    return torch.where(known, green.float() * (255 / white), torch.nan)


def _measure(differences: Tensor) -> Tensor:
    """Give a row for each pair of frames: the share compared, and the mean and greatest change."""
    compared = 1 - differences.isnan().float().mean((1, 2))
    cells = pooled(differences.abs_().nan_to_num_(0), _CELL)
    return torch.stack([compared, cells.mean((1, 2)), cells.amax((1, 2))], 1)


def _changes(table: np.ndarray) -> list[Change | None]:
    return [
        Change(mean / share, peak) if share > _LEAST_COMPARED else None
        for share, mean, peak in table.tolist()
    ]
