"""Pulldown in a clip that is searched as progressive: frames woven from two pictures of the film.

The search sees each frame's top field with the bottom field that belongs to it, so that a speck
shows whole and in one picture. The marks then go back to the rows that they came from.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from ..._base.streams import in_context
from ..._base.warning import warn
from ..._vision.frame import MaskedFrame
from ..result import Detection

SPAN = 2  #: frames on each side that this adds to what a detection depends on

# Tuned on 3:2 pulldown, against thirty shots and eleven films that have none.
_MOVED = 12 / 255  # the change in a pixel from which it can comb
_LESS_COMBED = 0.5  # of the frame's own combing: a matching field leaves less
_REPEATED = 0.5  # of the other field's change: a repeated field changes less
_FEWEST_PIXELS = 8  # moving pixels on which combing is judged
_COLUMN_STEP = 4  # columns from one that is compared to the next
_CADENCE = 3  # woven frames, which a chance likeness does not bring

_TOP = slice(0, None, 2)  # the rows of the top field
_BOTTOM = slice(1, None, 2)  # the rows of the bottom field


class FieldMatcher:
    def __init__(self, white: float) -> None:
        self._white, self._woven = white, 0
        self._lenders: dict[int, int] = {}  #: −1 or 1: the frame that has each one's bottom field

    def matched(self, frames: Iterable[MaskedFrame]) -> Iterator[MaskedFrame]:
        sampled = ((frame, self._sample(frame)) for frame in frames)
        for before, (frame, own), after in in_context(sampled, 1):
            for lender, near, far in ((-1, before, after), (1, after, before)):
                if near and _fields_match(own, near[0][1], far[0][1] if far else None):
                    self._note(frame.number, lender)
                    frame = _with_bottom_of(frame, near[0][0])
                    break
            yield frame

    def unmatched(
        self, detections: Iterable[tuple[int, Detection]], start: int
    ) -> Iterator[Detection]:
        """Move detections in the `matched` frames back to their own rows, from ``start`` on."""
        for before, (number, own), after in in_context(detections, 1):
            # Its own bottom field shows the picture on the side away from the lender.
            lender = self._lenders.pop(number, 0)
            if other := {-1: after, 0: [], 1: before}[lender]:
                planes = np.stack([own.labels.view(np.int8), own.margins, own.changes])
                planes[:, _BOTTOM] = [plane[_BOTTOM] for plane in other[0][1][:3]]
                own = Detection.of(planes, own.searched)
            if number >= start:
                yield own

    def _sample(self, frame: MaskedFrame) -> np.ndarray:
        """NaN where it is not known."""
        part = slice(frame.size[0] // 2 * 2), slice(None, None, _COLUMN_STEP)
        green = frame.pixels[part][..., 1].float().where(frame.observed[part][..., -1], np.nan)
        return green.numpy() / np.float32(self._white)

    def _note(self, number: int, lender: int) -> None:
        self._lenders[number] = lender
        self._woven += 1
        if self._woven == _CADENCE:
            warn(
                "some frames are combed, as by 3:2 pulldown. Their fields are matched for the "
                "search; the fill is better if you undo it first (FFmpeg's fieldmatch,decimate)",
            )


def _fields_match(own: np.ndarray, lender: np.ndarray, other: np.ndarray | None) -> bool:
    """Say whether the lender's bottom field fits the top field far better than its own.

    Fine stripes that scroll can do that too, but only pulldown also shows a field twice.
    """
    if not (
        _repeats(own, lender, _TOP, _BOTTOM)
        or (other is not None and _repeats(own, other, _BOTTOM, _TOP))
    ):
        return False
    above, below = own[_TOP][:-1], own[_TOP][1:]
    ours, theirs = own[_BOTTOM][:-1], lender[_BOTTOM][:-1]
    moved = (np.abs(ours - theirs) > _MOVED) & np.isfinite(above + below)
    low, high = np.minimum(above, below)[moved], np.maximum(above, below)[moved]
    combed, matched = (np.abs(x - x.clip(low, high)).sum() for x in (ours[moved], theirs[moved]))
    return bool(len(low) >= _FEWEST_PIXELS and matched < _LESS_COMBED * combed)


def _repeats(first: np.ndarray, second: np.ndarray, field: slice, other_field: slice) -> bool:
    changed = np.abs(first - second) > _MOVED
    return bool(changed[field].sum() < _REPEATED * changed[other_field].sum())


def _with_bottom_of(frame: MaskedFrame, lender: MaskedFrame) -> MaskedFrame:
    pixels, observed = frame.pixels.clone(), frame.observed.all(-1, keepdim=True)
    pixels[_BOTTOM], observed[_BOTTOM] = (
        lender.pixels[_BOTTOM],
        lender.observed[_BOTTOM].all(-1, keepdim=True),
    )
    return replace(frame, pixels=pixels, observed=observed)
