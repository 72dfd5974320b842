"""Detections in a store, chunk by chunk, so that a stopped job carries on."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from .._detection.bands import Band
from .._detection.result import Detection
from .._solving.stores import Store

CHUNK = 32  #: frames that are stored together


def chunks_of(length: int) -> list[range]:
    return [range(start, min(start + CHUNK, length)) for start in range(0, length, CHUNK)]


class StoredDetections:
    """Those of a whole clip, or of one field of it."""

    def __init__(self, size: tuple[int, int], chunks: Sequence[range], store: Store) -> None:
        self.size, self.chunks, self.store = size, chunks, store

    def unfinished(self) -> list[int]:
        return [n for n in range(len(self.chunks)) if not self.store.has(_name(n))]

    def __iter__(self) -> Iterator[Detection]:
        for number in range(len(self.chunks)):
            yield from self.chunk(number)

    def chunk(self, number: int) -> Iterator[Detection]:
        bits, kinds, *more = (part.numpy() for part in self.store.load(_name(number)))
        # A chunk of release 0.2.0 has the first two arrays only.
        margins, changes, bands, searched = more or (
            kinds * 0,
            kinds * 0,
            np.empty((0, 6)),
            np.ones(len(bits), bool),
        )
        done = 0
        for index, row in enumerate(bits):
            at = np.flatnonzero(np.unpackbits(row, count=math.prod(self.size)).view(bool))
            detection = Detection.nothing(self.size, bool(searched[index]))
            for plane, values in zip(detection[:3], (kinds, margins, changes), strict=True):
                plane.flat[at] = values[done : done + len(at)]
            done += len(at)
            own = (
                Band._make([*map(int, band[1:5]), band[5]]) for band in bands[bands[:, 0] == index]
            )
            yield detection._replace(bands=tuple(own))

    def save(
        self, found: Iterator[Detection], numbers: Iterable[int], advance: Callable[[int], object]
    ) -> None:
        for number in numbers:
            packed: list[tuple[np.ndarray, ...]] = []
            for index, detection in zip(self.chunks[number], found, strict=False):
                advance(index)
                packed.append(_packed(detection, len(packed)))
            self.store.save(_name(number), [_joined(parts) for parts in zip(*packed, strict=True)])


def _packed(detection: Detection, index: int) -> tuple[np.ndarray, ...]:
    """A bit for each pixel; its three values only where that is set; the bands; and a flag."""
    marked = detection.labels > 0
    return (
        np.packbits(marked)[None],
        detection.labels[marked],
        detection.margins[marked],
        detection.changes[marked],
        np.array([(index, *band) for band in detection.bands], float).reshape(-1, 6),
        np.array([detection.searched]),
    )


def _joined(parts: Sequence[np.ndarray]) -> Tensor:
    return torch.from_numpy(np.concatenate(parts))


def _name(number: int) -> str:
    return f"found-{number:06d}"
