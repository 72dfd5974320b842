"""Searching a clip stretch by stretch, from memory or from a stream, in bounded memory."""

from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.arrays import Scale
from .._base.memory import unless_out_of_memory
from .._base.precision import full_precision
from .._solving.lookahead import Lookahead
from .._solving.pieces import stacked
from .._solving.spans import overlapping
from .._solving.stores import Picture, Store
from .._solving.survey import Survey
from .search import Search

_MARGIN = 4  # frames on each side that are evidence only
_LONGEST, _SHORTEST = 32, 12
_BYTES_PER_PIXEL = 220  # twice the peak, as in a plan for solving


class Stretch(NamedTuple):
    frames: range
    decides: range


def stretch_length(shape: tuple[int, int, int], budget: int) -> int:
    return min(max(budget // (_BYTES_PER_PIXEL * shape[1] * shape[2]), _SHORTEST), _LONGEST)


class Findings:
    def __init__(
        self,
        found: Survey,
        search: Search,
        length: int,
        device: torch.device,
        store: Store,
        first: int = 0,
    ) -> None:
        """``first`` is the number of the clip's first frame in its file."""
        self.shape, self.scale, self.search = found.shape, found.scale, search
        self.device, self.store, self.first = device, store, first
        self.stretches = [
            part for shot in found.finder.shots() for part in _stretches(shot, length)
        ]

    def unfinished(self) -> list[int]:
        return [n for n in range(len(self.stretches)) if not self.store.has(_name(n))]

    def find(
        self,
        clip: Iterable[Picture],
        numbers: list[int],
        advance: Callable[[int], object] = lambda frames: None,
    ) -> None:
        stream = Lookahead(clip)
        for number in numbers:
            frames, decides = self.stretches[number]
            advance(decides.start)
            stream.release(frames.start)
            task = *stacked(stream.read(frames)), self.scale, self.search, self.first + frames.start
            labels = unless_out_of_memory(_labels, *task, self.device)
            if labels is None:
                labels = _labels(*task, torch.device("cpu"))
            labels = labels[decides.start - frames.start : decides.stop - frames.start].flatten(1)
            # A bit for each pixel, and a label only where it is set.
            bits = torch.from_numpy(np.packbits(labels.numpy(), 1))
            self.store.save(_name(number), [bits, labels[labels > 0]])

    def __iter__(self) -> Iterator[np.ndarray]:
        """Each frame's ``(H, W)`` labels."""
        for number in range(len(self.stretches)):
            bits, kinds = (part.numpy() for part in self.store.load(_name(number)))
            for row in bits:
                labels = np.unpackbits(row, count=self.shape[1] * self.shape[2])
                at = np.flatnonzero(labels)
                labels[at], kinds = kinds[: len(at)], kinds[len(at) :]
                yield labels.reshape(self.shape[1:])


def _labels(
    video: Tensor, observed: Tensor, scale: Scale, search: Search, first: int, device: torch.device
) -> Tensor:
    with full_precision(device):
        observed = observed.to(device)
        frames = scale.normalised(video.to(device), observed, torch.float32).mul_(255)
        known = observed.all(-1)[:, None]
        return search.labels(frames.movedim(-1, 1).contiguous(), known, first).cpu()


def _stretches(shot: range, longest: int) -> list[Stretch]:
    spans = overlapping(shot.start, shot.stop, longest, 2 * _MARGIN)
    borders = [shot.start, *((a.stop + b.start) // 2 for a, b in pairwise(spans)), shot.stop]
    return [
        Stretch(span, range(*ends)) for span, ends in zip(spans, pairwise(borders), strict=True)
    ]


def _name(number: int) -> str:
    return f"found-{number:06d}"
