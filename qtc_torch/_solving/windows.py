"""Overlapping windows in time, and blending their results frame by frame."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.arrays import overlaid
from .._vision.shots import ShotFinder
from .spans import fade, overlapping

_OVERLAP = 4


class Window(NamedTuple):
    frames: range
    weights: tuple[float, ...]


def lay_out(finder: ShotFinder, longest: int) -> list[Window]:
    overlap = min(_OVERLAP, longest // 3)
    windows = []
    for shot in finder.shots():
        spans = overlapping(shot.start, shot.stop, longest, overlap)
        for span in spans:
            seen = torch.tensor(finder.seen[span.start : span.stop])
            if not seen.any():
                raise ValueError(
                    f"nothing is observed in frames {span.start} to {span.stop - 1}, a whole "
                    "window: choose a longer window, or leave those frames out"
                )
            # Lost frames at a window's end are extrapolated; a neighbour may interpolate them.
            between = (seen.cumsum(0) > 0) & (seen.flip(0).cumsum(0).flip(0) > 0)
            weights = fade(span, shot, overlap) * torch.where(between, 1, 1e-4)
            windows.append(Window(span, tuple(weights.tolist())))
    return windows


class Blender:
    """Restores a clip's frames in order, holding only the windows that they lie in.

    ``values_of(number)`` is called once for each window, and gives its `missing_values`.
    """

    def __init__(self, windows: list[Window], values_of: Callable[[int], list[Tensor]]) -> None:
        self.coming, self.values_of = deque(enumerate(windows)), values_of
        self.open: list[tuple[Window, list[Tensor]]] = []
        self.index = -1

    def restore(self, frame: Tensor, observed: Tensor) -> Tensor:
        self.index += 1
        self.open = [pair for pair in self.open if self.index in pair[0].frames]
        while self.coming and self.index in self.coming[0][1].frames:
            number, window = self.coming.popleft()
            self.open.append((window, self.values_of(number)))
        if observed.all():
            return frame
        places = [
            (window, values, self.index - window.frames.start) for window, values in self.open
        ]
        parts = torch.stack([values[place].double() for _, values, place in places])
        weights = parts.new_tensor([window.weights[place] for window, _, place in places])
        mean = (parts * (weights / weights.sum())[:, None]).sum(0)
        spread = torch.zeros_like(frame, dtype=mean.dtype).masked_scatter_(~observed, mean)
        return overlaid(spread, frame, observed)


def missing_values(video: Tensor, observed: Tensor) -> list[Tensor]:
    """For each frame, the values under its missing pixels: all that a window must remember."""
    return [
        frame.double().masked_select(~known).to(frame.dtype)
        for frame, known in zip(video, observed, strict=True)
    ]
