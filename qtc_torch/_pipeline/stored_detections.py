"""Searching a clip into a store, chunk by chunk, and reading back what was found."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from .._base.arrays import Scale
from .._base.memory import unless_out_of_memory
from .._detection.bands import Band
from .._detection.cadence import Frame
from .._detection.damage import SPAN
from .._detection.detector import Detector
from .._detection.result import Detection
from .._io.sequences import runs_of
from .._solving.stores import Picture, Store

CHUNK = 32  #: frames that are stored together


def chunks_of(length: int) -> list[range]:
    return [range(start, min(start + CHUNK, length)) for start in range(0, length, CHUNK)]


def detector_white(scale: Scale, dtype: torch.dtype) -> float:
    """An array may hold 10 bits in 16, or any unit in floats. Bytes are taken as they are."""
    return 255.0 if dtype == torch.uint8 else scale.unit


def numbered(clip: Iterable[Picture], first: int) -> Iterator[Frame]:
    return (Frame(n, picture.pixels, picture.observed) for n, picture in enumerate(clip, first))


def on_any_device(
    detector: Detector,
    frames_for: Callable[[int], Iterable[Frame]],
    start: int,
    white: float,
    device: torch.device,
) -> Iterator[Detection]:
    """`Detector.detections`, which the CPU takes over where the device runs out of memory."""

    def begin() -> Iterator[Detection]:
        yield from detector.detections(frames_for(start), start, white, device)

    stream = begin()
    while following := unless_out_of_memory(lambda: list(islice(stream, 1))):
        yield following[0]
        start += 1
    if following is None:
        warnings.warn(f"{device} ran out of memory, so the CPU searches the rest", stacklevel=1)
        device = torch.device("cpu")
        yield from begin()


class StoredDetections:
    """Those of a whole clip, or of one field of it."""

    def __init__(self, size: tuple[int, int], chunks: Sequence[range], store: Store) -> None:
        self.size, self.chunks, self.store = size, chunks, store

    def unfinished(self) -> list[int]:
        return [n for n in range(len(self.chunks)) if not self.store.has(_name(n))]

    def find(
        self,
        read: Callable[[int], Iterable[Picture]],
        numbers: list[int],
        detector: Detector,
        white: float,
        device: torch.device,
        first: int = 0,
        advance: Callable[[int], object] = lambda frames: None,
    ) -> None:
        """Search those chunks. ``read`` gives the pictures from an index on, and ``first`` is the
        number of the clip's first frame in its file."""

        def frames_for(start: int) -> Iterator[Frame]:
            earliest = max(start - first - SPAN, 0)
            return numbered(read(earliest), first + earliest)

        for in_a_row in runs_of(numbers):
            start = first + self.chunks[in_a_row[0]].start
            self._store(
                on_any_device(detector, frames_for, start, white, device), in_a_row, advance
            )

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

    def _store(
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
