"""The motion of a shot, which is estimated when a fill first asks for it and then passed on."""

from collections.abc import Sequence
from functools import cached_property
from itertools import chain

import torch
from torch import Tensor

from .._base.devices import batch_size
from .._base.parallel import frame_by_frame, map_side_by_side
from .filters import enlarged, pooled
from .flow import FINE_PIXELS, UNDER_DIRT, Flows, chained, flow_between, flows_of, inverted_flow
from .regions import Region

CELL = 4  # pixels a side that share one coarse vector
_LEAST_KNOWN = 0.25  # of four pixels: a grey is divided by no smaller share than this
_DARK = 1e-3  # of white: keeps the gain of a black frame finite


class Motion:
    """The flow between consecutive frames, at two resolutions that are each estimated only once.

    The coarse flow is cheap and withstands dirt, and serves the many small holes of a whole frame.
    The fine flow serves a crop around a lasting hole, where the coarse one would lose up to 1 dB.
    """

    def __init__(self, video: Tensor, known: Tensor) -> None:
        """``video`` is ``(T, H, W, 3)``, and is trusted where ``known``, ``(T, H, W)``, is 1."""
        self._video, self._known = video, known
        self._coarse: dict[int, Tensor] = {}  #: ``(2, H / 4, W / 4)`` in pixels, to the next frame
        self._first = 0  #: the number, in `_coarse`, of the first frame

    @cached_property
    def fine(self) -> Flows:
        """The flow of each pixel. The video's holes must have a rough fill."""
        known = self._known[:, None].to(self._video.dtype)
        return flows_of(self._video.mean(-1)[:, None], known, both_ways=True)

    @property
    def coarse(self) -> Flows:
        """The flow of each cell, in pixels."""
        forward = torch.stack(self._estimated(range(len(self._video) - 1)))
        return Flows(forward, CELL * inverted_flow(forward / CELL))

    def across_two(self, firsts: list[int]) -> Tensor:
        """Give the flow of each pixel from each of these frames to the one after next."""
        steps = self._estimated([first + n for n in (0, 1) for first in firsts])
        first_steps, second_steps = torch.stack(steps).chunk(2)
        flow = chained(first_steps, second_steps, CELL)
        return enlarged(flow, CELL, self._known.shape[1:])

    def during(self, frames: slice) -> "Motion":
        """Give the motion of some of the frames. What either of the two estimates, both know."""
        part = Motion(self._video[frames], self._known[frames])
        part._coarse, part._first = self._coarse, self._first + frames.start
        return part

    def within(self, box: Region) -> "Motion":
        """Give the motion of a box of whole cells. What is estimated already is not done again."""
        part = Motion(self._video[:, box[0], box[1]], self._known[:, box[0], box[1]])
        rows, columns = (slice(span.start // CELL, span.stop // CELL) for span in box)
        part._coarse = {pair: flow[:, rows, columns] for pair, flow in self._coarse.items()}
        part._first = self._first
        return part

    def _estimated(self, firsts: Sequence[int]) -> list[Tensor]:
        """Give the coarse flow from each of these frames to the next."""
        if wanted := sorted({first for first in firsts if self._first + first not in self._coarse}):
            frames, pixels = _without_flicker(self._video, self._known), self._known[0].numel()
            skip = int(pixels > FINE_PIXELS)
            batch = max(batch_size(frames, cpu=2**19 * 8**skip, gpu=2**24) // pixels, 1)

            def estimate(own: list[int]) -> Tensor:
                here, there = (torch.stack([frames[first + n] for first in own]) for n in (0, 1))
                flows = flow_between(here, there, UNDER_DIRT, skip)
                return 2 * pooled(flows, 2)

            batches = [wanted[start : start + batch] for start in range(0, len(wanted), batch)]
            flows = chain(*map_side_by_side(estimate, batches, frames.device))
            self._coarse.update(zip((self._first + first for first in wanted), flows, strict=True))
        return [self._coarse[self._first + first] for first in firsts]


def _without_flicker(video: Tensor, known: Tensor) -> Tensor:
    """Give ``(T, 2, H / 2, W / 2)``: the grey at one brightness throughout, and the known share."""

    def halve(video: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
        weights = known[:, None].to(video.dtype)
        grey = pooled((video @ video.new_full((3,), 1 / 3))[:, None].mul_(weights), 2)
        weights = pooled(weights, 2)
        grey /= weights.clamp(min=_LEAST_KNOWN)
        shares = weights.mean((2, 3), keepdim=True).clamp(min=1e-9)
        return torch.cat([grey, weights], 1), (grey * weights).mean((2, 3), keepdim=True) / shares

    frames, brightness = frame_by_frame(halve, video, known)
    frames[:, :1] *= brightness.mean() / (brightness + _DARK)
    return frames
