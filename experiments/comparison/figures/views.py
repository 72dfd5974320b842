"""Which frames, detail and pixels the figures show: those asked for, or telling ones."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter

from ...clips import Clip

_FRAMES_FROM_END = 3  # the paper shows the 18th frame of 20
_DETAIL_SHARE = 0.2  # of the picture's shorter side
_LIVELY_QUANTILE = 0.9  # of the pixels' variation over time

Box = tuple[int, int, int, int]  #: x, y, width and height
Point = tuple[int, int]  #: x and y


class Views(NamedTuple):
    frames: Sequence[int] = ()
    zoom: Box | None = None
    pixels: Sequence[Point] = ()

    def check(self, name: str, shape: Sequence[int]) -> None:
        count, height, width = shape
        if late := [frame for frame in self.frames if frame >= count]:
            raise ValueError(
                f"--frame {late[0]} is not in {name}, which has frames 0 to {count - 1}"
            )
        boxes = [("--pixel", point, (*point, 1, 1)) for point in self.pixels]
        boxes += [("--zoom", self.zoom, self.zoom)] if self.zoom else []  # type: ignore[list-item]
        for flag, given, (x, y, across, down) in boxes:
            if x + across > width or y + down > height:
                raise ValueError(
                    f"{flag} {','.join(map(str, given))} is not inside {name}, which is "
                    f"{width}x{height}; X is the column and Y the row, from 0"
                )

    def frames_of(self, clip: Clip) -> list[int]:
        return list(dict.fromkeys(self.frames)) or [max(len(clip.video) - _FRAMES_FROM_END, 0)]

    def zoom_in(self, frame: np.ndarray) -> Box:
        """Give the box to enlarge, which by default is the frame's busiest square."""
        if self.zoom:
            return self.zoom
        height, width = frame.shape[:2]
        side = max(int(_DETAIL_SHARE * min(height, width)), 1)
        slopes = np.hypot(*np.gradient(np.pad(frame.mean(-1), 1, "edge")))[1:-1, 1:-1]
        detail = uniform_filter(slopes, side)[side // 2 :, side // 2 :]
        allowed = detail[: height - side + 1, : width - side + 1]
        top, left = np.unravel_index(allowed.argmax(), allowed.shape)
        return int(left), int(top), side, side

    def pixels_of(self, clip: Clip) -> list[Point]:
        if self.pixels:
            return list(dict.fromkeys(self.pixels))
        spread = clip.video.std(0).mean(-1)
        lively = spread.argsort(None)[int(_LIVELY_QUANTILE * (spread.size - 1))]
        y, x = np.unravel_index(lively, spread.shape)
        return [(int(x), int(y))]
