"""Detections in a store, chunk by chunk, so that a stopped job carries on."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import torch

from .._base.stores import TensorStore
from .._detection.overlays.bands import Band
from .._detection.overlays.veils import Veil
from .._detection.result import Detection

CHUNK = 32  #: frames that are stored together


def chunks_of(length: int) -> list[range]:
    return [range(start, min(start + CHUNK, length)) for start in range(0, length, CHUNK)]


class StoredDetections:
    """Those of a whole clip, or of one field of it."""

    def __init__(self, size: tuple[int, int], chunks: Sequence[range], store: TensorStore) -> None:
        self.size, self.chunks, self.store = size, chunks, store

    def unfinished(self) -> list[int]:
        return [n for n in range(len(self.chunks)) if not self.store.has(_name(n))]

    def __iter__(self) -> Iterator[Detection]:
        for number in range(len(self.chunks)):
            yield from self.chunk(number)

    def chunk(self, number: int) -> Iterator[Detection]:
        bits, kinds, *more = (part.numpy() for part in self.store.load(_name(number)))
        # A chunk of release 0.2.0 has the first two arrays only, and one of 0.3.0 has six.
        unsaid = [
            kinds * 0,
            kinds * 0,
            np.empty((0, 6)),
            np.ones(len(bits), bool),
            np.empty((0, 9)),
        ]
        margins, changes, bands, searched, table, *opacities = more + unsaid[len(more) :]
        veils: list[list[Veil]] = [[] for _ in bits]
        for index, *place, gain in bands.tolist():
            veils[int(index)].append(Band._make([*map(int, place), gain]).veil(0, 0))
        for row in table.tolist():
            index, which, top, bottom, left, right = map(int, row[:6])
            veils[index].append(Veil(top, bottom, left, right, opacities[which], tuple(row[6:])))
        done = 0
        for index, row in enumerate(bits):
            at = np.flatnonzero(np.unpackbits(row, count=math.prod(self.size)).view(bool))
            detection = Detection.nothing(self.size, bool(searched[index]))
            for plane, values in zip(detection[:3], (kinds, margins, changes), strict=True):
                plane.flat[at] = values[done : done + len(at)]
            done += len(at)
            yield detection._replace(veils=tuple(veils[index]))

    def save(
        self, found: Iterator[Detection], numbers: Iterable[int], advance: Callable[[int], object]
    ) -> None:
        for number in numbers:
            packed: list[tuple[np.ndarray, ...]] = []
            veils = []
            for index, detection in zip(self.chunks[number], found, strict=False):
                advance(index)
                veils += [(len(packed), veil) for veil in detection.veils]
                packed.append(_packed(detection))
            arrays = [*map(np.concatenate, zip(*packed, strict=True)), *_tabled(veils)]
            self.store.save(_name(number), list(map(torch.from_numpy, arrays)))


def _packed(detection: Detection) -> tuple[np.ndarray, ...]:
    """Pack a detection as a bit for each pixel, and three values only where that is set."""
    marked = detection.labels > 0
    return (
        np.packbits(marked)[None],
        detection.labels[marked],
        detection.margins[marked],
        detection.changes[marked],
        np.empty((0, 6)),
        np.array([detection.searched]),
    )


def _tabled(veils: Sequence[tuple[int, Veil]]) -> list[np.ndarray]:
    """Pack overlays as a row for each, and then their opacities, which many frames share."""
    opacities = {id(veil.opacity): veil.opacity for _, veil in veils}
    rows = [
        (index, list(opacities).index(id(veil.opacity)), *veil[:4], *veil.colour)
        for index, veil in veils
    ]
    return [np.array(rows, float).reshape(-1, 9), *opacities.values()]


def _name(number: int) -> str:
    return f"found-{number:06d}"
