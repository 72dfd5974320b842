"""The marks that were made in the page, and the pixels that they cover in each frame."""

import math
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .boxes import Box

Point = tuple[float, float]


class Mark(NamedTuple):
    tool: str
    box: Box  #: its frames; and for a rectangle, an overlay or a protected box, its place
    points: tuple[Point, ...] = ()
    radius: float = 0.0
    runs: tuple[
        tuple[int, int, int], ...
    ] = ()  #: a row, a first column, and the one after the last
    keys: tuple[
        tuple[int, int, int], ...
    ] = ()  #: a frame, and how far right and down it lies there

    def at(self, frame: int) -> "Mark":
        """Where it lies in that frame: on the line between two keys, or at the nearest."""
        if not self.keys:
            return self
        frames, *offsets = zip(*self.keys, strict=True)
        right, down = (math.floor(np.interp(frame, frames, way) + 0.5) for way in offsets)
        if self.points:
            return self._replace(
                points=tuple((x + right, y + down) for x, y in self.points), keys=()
            )
        x, y = self.box.x + right, self.box.y + down
        width, height = max(self.box.width + min(x, 0), 0), max(self.box.height + min(y, 0), 0)
        return self._replace(
            box=self.box._replace(x=max(x, 0), y=max(y, 0), width=width, height=height), keys=()
        )

    def segments(self) -> list[tuple[Point, Point]]:
        return list(pairwise(self.points)) or [(point, point) for point in self.points]


class Layers(NamedTuple):
    damaged: np.ndarray
    kept: np.ndarray  #: where nothing that is found may be changed


@dataclass(frozen=True)
class Drawing:
    width: int
    height: int
    marks: tuple[Mark, ...]
    find: tuple[str, ...] | None
    controls: dict[str, Any]  #: those keywords of `clean` that say what to take
    path: Path | None
    _last: dict[tuple[Any, ...], Layers] = field(default_factory=dict, compare=False)

    @property
    def overlays(self) -> list[Box]:
        return [mark.box for mark in self.marks if mark.tool == "overlay"]

    def protected(self, frame: int) -> list[Box]:
        return [m.at(frame).box for m in self.marks if m.tool == "protect" and m.box.holds(frame)]

    def damage_marks(self) -> list[Mark]:
        """Those that decide what is damaged. One that spares does so only by covering paint."""
        painted = [mark for mark in self.marks if mark.tool in ("brush", "rectangle")]
        return [
            mark
            for mark in self.marks
            if mark.tool not in ("keep", "protect")
            or any(_may_meet(mark, other) for other in painted)
        ]

    def check_size(self, height: int, width: int) -> None:
        if (height, width) != (self.height, self.width):
            raise ValueError(
                f"the marks in {self.path or 'the page'} are for a {self.width}x{self.height} "
                f"picture, but the video is {width}x{height}"
            )

    def layers(self, frame: int) -> Layers:
        active = {n: mark.at(frame) for n, mark in enumerate(self.marks) if mark.box.holds(frame)}
        name = tuple((n, mark.box, mark.points[:1]) for n, mark in active.items())
        if (layers := self._last.get(name)) is None:
            layers = self._drawn(list(active.values()))
            self._last.clear()
            self._last[name] = layers
        return layers

    def _drawn(self, marks: list[Mark]) -> Layers:
        damaged, kept = np.zeros((2, self.height, self.width), bool)
        for mark in marks:
            if mark.tool == "rectangle":
                damaged[mark.box.region] = True
            for row, first, stop in mark.runs:
                kept[row, first:stop] = True
            for start, end in mark.segments():
                region, inside = _capsule(start, end, mark.radius, damaged.shape)
                damaged[region][inside] = mark.tool == "brush"
                kept[region][inside] = mark.tool == "keep"
        return Layers(damaged | any(mark.tool == "lost" for mark in marks), kept)


def _may_meet(*marks: Mark) -> bool:
    """Whether their bounds overlap, in place and in time."""
    if any(mark.runs for mark in marks):  # those leave the paint as it is
        return False
    starts, stops = [], []
    for mark in marks:
        box, offsets = mark.box, [key[1:] for key in mark.keys] or [(0, 0)]
        corners = mark.points or ((box.x, box.y), (box.x + box.width, box.y + box.height))
        starts.append([*(np.min(corners, 0) + np.min(offsets, 0) - mark.radius), box.start])
        stops.append(
            [*(np.max(corners, 0) + np.max(offsets, 0) + mark.radius), box.stop or math.inf]
        )
    return bool((np.max(starts, 0) < np.min(stops, 0)).all())


def _capsule(
    start: Point, end: Point, radius: float, size: tuple[int, ...]
) -> tuple[tuple[slice, ...], np.ndarray]:
    """The pixels whose centres lie within ``radius`` of a segment: a region, and a mask of it."""
    (x0, y0), (x1, y1) = start, end
    region = tuple(
        slice(*np.clip([math.floor(min(ends) - radius), math.ceil(max(ends) + radius)], 0, side))
        for ends, side in zip(((y0, y1), (x0, x1)), size, strict=True)
    )
    y, x = (np.arange(span.start, span.stop) + 0.5 for span in region)
    dy, dx = y[:, None] - y0, x - x0
    length = max((x1 - x0) ** 2 + (y1 - y0) ** 2, 1e-12)
    along = np.clip((dx * (x1 - x0) + dy * (y1 - y0)) / length, 0, 1)
    return region, (dx - along * (x1 - x0)) ** 2 + (dy - along * (y1 - y0)) ** 2 <= radius**2
