"""The list of repairs as the marks leave it: each row says what the run will do."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage

from .._detection.review import Repair
from .._io.drawing import Drawing
from .._vision.regions import Region
from .sparing import Sparing

_RIM = 2  # pixels that are kept around a repair, which a higher sensitivity might add to it
_MOSTLY = 0.5  # of a repair's box, which an accepted box must cover for the verdict to carry over
_NAME = re.compile(r"(\d+):(\d+),(\d+),(\d+),(\d+)", re.ASCII)


@dataclass(frozen=True, eq=False)
class Listed:
    """A repair in the list. If frames in a row have the very same one, it stands for them all."""

    repair: Repair
    frames: range
    pixels: np.ndarray  #: ``(2, N)``: their rows and columns
    size: tuple[int, int]  #: of the frame

    @cached_property
    def name(self) -> str:
        return f"{self.repair.frame}:{','.join(map(str, self.repair.box))}"

    def window(self, reach: tuple[int, int]) -> Region:
        """Give its box, with so many more rows and columns on each side, within the frame."""
        x, y, width, height = self.repair.box
        return (
            slice(max(y - reach[0], 0), min(y + height + reach[0], self.size[0])),
            slice(max(x - reach[1], 0), min(x + width + reach[1], self.size[1])),
        )

    @cached_property
    def outline(self) -> list[list[int]]:
        """Its pixels and their rim, as rectangles ``[top, bottom, left, right]``."""
        rows, columns = self.window((_RIM, _RIM))
        mask = np.zeros((rows.stop - rows.start, columns.stop - columns.start), bool)
        mask[self.pixels[0] - rows.start, self.pixels[1] - columns.start] = True
        mask = ndimage.maximum_filter(mask, 2 * _RIM + 1)
        tops = np.flatnonzero(np.r_[True, (mask[1:] != mask[:-1]).any(1)])
        band, ends = np.nonzero(np.diff(mask[tops], prepend=False, append=False))
        bottoms, band = np.r_[tops[1:], len(mask)], band[::2]
        sides = np.stack([tops[band], bottoms[band], ends[::2], ends[1::2]], 1)
        return list((sides + np.repeat([rows.start, columns.start], 2)).tolist())

    def keeping(self) -> dict[str, Any]:
        """Make the mark that spares this repair and no other."""
        runs = [[y, *sides] for top, bottom, *sides in self.outline for y in range(top, bottom)]
        frames = [self.frames.start, self.frames.stop]
        return {"tool": "keep", "frames": frames, "runs": sorted(runs)}

    def cleared_from(self, mark: dict[str, Any]) -> dict[str, Any] | None:
        """Take this repair out of a mark like that of `keeping`; None if nothing is left of it."""
        start, stop = mark.get("frames") or (0, None)
        if "runs" not in mark or start >= self.frames.stop or (stop or np.inf) <= self.frames.start:
            return mark
        runs = mark["runs"]
        for top, bottom, left, right in self.outline:
            runs = [
                [y, *part]
                for y, first, end in runs
                for part in (
                    [(first, min(end, left)), (max(first, right), end)]
                    if top <= y < bottom
                    else [(first, end)]
                )
                if part[0] < part[1]
            ]
        return mark | {"runs": runs} if runs else None


def rows_of(
    listed: Sequence[Listed],
    drawing: Drawing,
    reach: tuple[int, int],
    accepted: Collection[str],
    known: Collection[str],
) -> list[dict[str, Any]]:
    """Give each repair with its verdict, which is of the part that no paint or box spares.

    ``reach`` is that of a shared chroma sample, and ``known`` has the names of all the repairs.
    """
    by_hand, by_all = Sparing.by_hand(drawing, reach), Sparing(drawing, reach)
    earlier = _boxes_by_frame(set(accepted).difference(known))
    rows = []
    for one in listed:
        where = one.frames, one.pixels, one.window(reach)
        frames = by_all.telling_frames(one.frames, where[2])
        is_open = ~by_hand.covers(frames, *where[1:])
        is_kept = by_all.covers(frames, *where[1:])[is_open]
        verdict = "accepted" if one.name in accepted or _was_accepted(one, earlier) else ""
        if is_kept.any():
            verdict = "kept" if is_kept.all() else "partly kept"
        pixels = int(is_open.any(0).sum())
        rows.append(
            one.repair._asdict()
            | {
                "name": one.name,
                "frames": [one.frames.start, one.frames.stop],
                "pixels": pixels,
                "spared": one.repair.pixels - pixels,
                "outline": one.outline,
                "verdict": verdict,
            }
        )
    return rows


def _boxes_by_frame(names: Collection[str]) -> dict[int, list[list[int]]]:
    boxes = defaultdict(list)
    for match in filter(None, map(_NAME.fullmatch, names)):
        frame, *box = map(int, match.groups())
        boxes[frame].append(box)
    return boxes


def _was_accepted(one: Listed, earlier: dict[int, list[list[int]]]) -> bool:
    """Say whether an earlier search had this repair, in a slightly different box, accepted."""
    x, y, width, height = one.repair.box
    boxes = (box for frame, own in earlier.items() if frame in one.frames for box in own)
    return any(
        _overlap(x, width, left, across) * _overlap(y, height, top, down)
        >= _MOSTLY * width * height
        for left, top, across, down in boxes
    )


def _overlap(start: int, length: int, other: int, other_length: int) -> int:
    """Measure how much of a span lies within the other, or within its rim."""
    return max(min(start + length, other + other_length + _RIM) - max(start, other - _RIM), 0)
