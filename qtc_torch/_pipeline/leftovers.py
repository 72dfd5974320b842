"""Checking each overlay's box after the repair, for something fixed that is still there.

A fixed thing has edges that slope the same way in nearly every frame. So has a still scene, and
the edges in the box count only if they are clearly stronger than those around it.
"""

from collections.abc import Collection, Sequence

import numpy as np
from scipy import ndimage

from .._base.warning import warn
from .._io.boxes import Box
from .._io.frames import Frame

_RUN = 24  # frames that are judged together
_FEWEST_FRAMES = 7  # from which anything can be called fixed
_SURROUND = 24  # pixels around a box with which it is compared
# Tuned on logos over thirty shots, left in part and removed whole.
_VISIBLE = 14 / 255  # of white a pixel: the slope of an edge that a viewer would notice
_OVER_THE_SCENE = 1.5  # times the strongest still edges around the box
_STRONGEST = 0.998  # the quantile that is taken for those
_FEWEST_PIXELS = 6  # of such edges


class Leftovers:
    def __init__(self, boxes: Sequence[Box], white: float) -> None:
        self._white, self._has_warned = white, False
        self._runs: dict[Box, list[np.ndarray]] = {box: [] for box in boxes}
        #: for each box, the frames that were judged, and those of them in which something remains
        self._counts = {box: np.zeros(2, int) for box in boxes}

    def add(self, number: int, repaired: Frame) -> None:
        for box, run in self._runs.items():
            if not self._has_warned and box.holds(number):
                crop = repaired.pixels[_around(box)].astype(np.float32)
                run.append(np.nan_to_num(crop.mean(-1) / self._white))
                if len(run) == _RUN:
                    self._judge(box)

    def warn(self, untouched: Collection[Box]) -> None:
        """Warn, once however often the frames are read. An untouched box has had its warning."""
        for box, counts in () if self._has_warned else self._counts.items():
            self._judge(box)
            if counts[1] > counts[0] / 2 and box not in untouched:
                warn(
                    f"something fixed remains in the box at {box.x},{box.y}; if it is no part of "
                    f"the scene, fill all of the box with --rect {box.x},{box.y},{box.width},"
                    f"{box.height}",
                )
        self._has_warned = True

    def _judge(self, box: Box) -> None:
        if len(run := self._runs[box]) >= _FEWEST_FRAMES and min(run[0].shape) > 1:
            rows, columns = _around(box)
            within = box._replace(x=box.x - columns.start, y=box.y - rows.start)
            self._counts[box] += len(run), len(run) * _holds_something(np.stack(run), within)
        run.clear()


def _holds_something(greys: np.ndarray, box: Box) -> bool:
    ordered, few = np.sort(np.gradient(greys, axis=(1, 2)), 1), len(greys) // 5
    still = np.maximum(ordered[:, few], -ordered[:, -1 - few]).max(0)
    inside = np.zeros(still.shape, bool)
    inside[box.region] = True
    around = np.quantile(still[~inside], _STRONGEST) if not inside.all() else np.inf
    # An edge that goes on beyond the box is the scene's.
    labels, _ = ndimage.label(still > _VISIBLE, np.ones((3, 3)))
    is_own = inside & ~np.isin(labels, labels[~inside])
    return bool(
        (is_own & (still > max(_VISIBLE, _OVER_THE_SCENE * around))).sum() >= _FEWEST_PIXELS
    )


def _around(box: Box) -> tuple[slice, slice]:
    rows, columns = (slice(max(s.start - _SURROUND, 0), s.stop + _SURROUND) for s in box.region)
    return rows, columns
