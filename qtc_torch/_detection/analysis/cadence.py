"""The cadence of a transfer: which frames only repeat the last, dirt and all.

Blended frames and pulldown need nothing here, as the networks have learnt them.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, takewhile
from typing import NamedTuple

import torch

from ..._base.streams import with_those_after
from ..._vision.filters import pooled
from ..._vision.frame import MaskedFrame

LONGEST_HOLD = 6  #: frames; an image that stays longer is a still scene

# Tuned on early films that repeat frames. The last three are in 8-bit levels.
_LIKENESS = 0.4  # of the changes that bound a hold, both on average and where they are greatest
_LEAST_STEP = 0.15  # the mean change from one unique frame to the next
_SLIGHT_PEAK, _SLIGHT_MEAN = 16.0, 1.0
_SAMPLED_SIDE = 360


class Hold(NamedTuple):
    """A unique frame, and the numbers of it and its repeats."""

    frame: MaskedFrame
    numbers: range


class Change(NamedTuple):
    """From one frame to the next, in 8-bit levels: over the frame, and in its worst cell."""

    mean: float
    peak: float


def holds(frames: Iterable[MaskedFrame], white: float) -> Iterator[Hold]:
    def numbered() -> Iterator[tuple[int, MaskedFrame]]:
        count, before = 0, deque[Change | None](maxlen=LONGEST_HOLD - 1)
        for (frame, change), after in with_those_after(_changes(frames, white), LONGEST_HOLD - 1):
            count += not is_repeat(list(before), change, [c for _, c in after])
            before.appendleft(change)
            yield count, frame

    for _, showings in groupby(numbered(), key=lambda pair: pair[0]):
        first, *repeats = (frame for _, frame in showings)
        yield Hold(first, range(first.number, first.number + 1 + len(repeats)))


def is_repeat(
    before: Sequence[Change | None], change: Change | None, after: Sequence[Change | None]
) -> bool:
    """Whether this is one of a few slight changes between two far greater ones.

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


def _changes(
    frames: Iterable[MaskedFrame], white: float
) -> Iterator[tuple[MaskedFrame, Change | None]]:
    last = None
    for frame in frames:
        step = max(min(frame.pixels.shape[:2]) // _SAMPLED_SIDE, 1)
        green, known = frame.pixels[::step, ::step, 1], frame.observed[::step, ::step, -1]
        sample = torch.where(known, green.float() * (255 / white), torch.nan)
        change = None
        if last is not None:
            apart = (sample - last).abs_()
            compared = 1 - apart.isnan().float().mean()
            cells = pooled(apart.nan_to_num_(0)[None], 4)
            share, mean, peak = torch.stack([compared, cells.mean(), cells.amax()]).tolist()
            change = Change(mean / share, peak) if share > 0.5 else None
        yield frame, change
        last = sample
