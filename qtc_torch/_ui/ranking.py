"""All the repairs that a whole search found: the list of the riskiest, and the totals."""

from array import array
from collections.abc import Collection, Iterable
from functools import lru_cache
from typing import Any

import numpy as np

from .._detection.result import Detection
from .._detection.review import Repair, Shortlist, repairs_with_pixels
from .._io.drawing import Drawing, Mark
from .sparing import Sparing
from .verdicts import Listed, rows_of

_LISTED = 500  # repairs that the page lists
_RANKED = 5000  # repairs whose pixels are kept, to take the place of those that the marks spare


class Ranking:
    def __init__(
        self, detections: Iterable[Detection], size: tuple[int, int], reach: tuple[int, int]
    ) -> None:
        """``reach`` is how many rows and columns a mark spares beyond itself."""
        self._size, self._reach = size, reach
        self._counts: list[int] = []
        shortlist, table = Shortlist[tuple[int, Listed]](_RANKED), array("i")
        going: dict[tuple[str, bytes], tuple[Repair, np.ndarray]] = {}

        def end(repair: Repair, pixels: np.ndarray) -> None:
            frames = range(repair.frame, len(self._counts))
            if shortlist.wants(repair):
                shortlist.add(repair, (shortlist.seen - 1, Listed(repair, frames, pixels, size)))
            table.extend([frames.start, frames.stop, *repair.box, repair.pixels])

        for number, detection in enumerate(detections):
            found = repairs_with_pixels(detection, number)
            own = {(repair.kind, pixels.tobytes()): (repair, pixels) for repair, pixels in found}
            for key in sorted(going.keys() - own.keys()):
                end(*going.pop(key))
            going = own | going
            self._counts.append(int(np.count_nonzero(detection.labels)))
        for pair in going.values():
            end(*pair)
        #: the first frame, the one after the last, the box and the pixels of every repair
        self._table = np.array(table, np.int32).reshape(-1, 7).T
        self._ranked = [extra for _, extra in shortlist.ranked()]
        self._by_name = {one.name: one for _, one in self._ranked}
        self._unspared = lru_cache(1)(self._without_what_is_spared)

    def listed(self, name: str) -> Listed:
        if name not in self._by_name:
            raise ValueError("that repair is not in the list: search the whole clip again")
        return self._by_name[name]

    def overview(self, drawing: Drawing, accepted: Collection[str]) -> dict[str, Any]:
        """Give the list and the totals, without what paint or a box spares."""
        listed, counts, total = self._unspared(drawing.without_verdicts().marks)
        rows = rows_of(listed, drawing, self._reach, accepted, self._by_name)
        return {"counts": counts, "repairs": rows, "total": total}

    def _without_what_is_spared(
        self, marks: tuple[Mark, ...]
    ) -> tuple[list[Listed], list[int], int]:
        """Ranked repairs are measured pixel by pixel, and any others by their boxes."""
        start, stop, *_, pixels = self._table
        left = pixels.astype(float)
        for mark in marks:
            if mark.tool == "protect":
                left *= 1 - self._share_inside(mark)
        drawing = Drawing(self._size[1], self._size[0], marks, None, {}, None)
        sparing, listed = Sparing(drawing, self._reach), []
        for index, one in self._ranked:
            if left[index] and sparing.may_cover(one.frames, window := one.window(self._reach)):
                frames = sparing.telling_frames(one.frames, window)
                left[index] = (~sparing.covers(frames, one.pixels, window)).sum(1).mean()
            listed += [one] * bool(left[index])
        length = len(self._counts) + 1
        steps = np.bincount(start, pixels - left, length) - np.bincount(stop, pixels - left, length)
        counts = np.rint(self._counts - steps.cumsum()[:-1]).astype(int).tolist()
        return listed[:_LISTED], counts, int(np.count_nonzero(left))

    def _share_inside(self, mark: Mark) -> np.ndarray:
        """Give the share of each repair's box and frames that a protected box covers."""
        start, stop, x, y, width, height, _ = self._table
        box, (rows, columns) = mark.box, self._reach
        frames, *offsets = zip(*(mark.keys or [(0, 0, 0)]), strict=True)
        right, down = (np.floor(np.interp(start, frames, way) + 0.5) for way in offsets)
        spans = (
            (start, stop - start, box.start, (box.stop or np.inf) - box.start),
            (x, width, box.x + right - columns, box.width + 2 * columns),
            (y, height, box.y + down - rows, box.height + 2 * rows),
        )
        shares = [
            (np.minimum(at + size, other + extent) - np.maximum(at, other)).clip(0) / size
            for at, size, other, extent in spans
        ]
        # A box that moves may leave a repair that lasts.
        return np.asarray(np.prod(shares, 0) * ((stop - start == 1) | (len(mark.keys) < 2)))
