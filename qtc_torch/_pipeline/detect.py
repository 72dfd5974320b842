"""The detection stage: the one place that runs a `Detector`. It needs no PyAV."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from itertools import islice

import torch

from .._base.arrays import Scale
from .._base.memory import unless_out_of_memory
from .._detection.damage import SPAN
from .._detection.detector import Detector
from .._detection.result import Detection
from .._vision.frame import MaskedFrame

#: Gives the numbered frames from this number on, or all of them if the clip begins later.
FramesFrom = Callable[[int], Iterable[MaskedFrame]]


def detect(
    detector: Detector, frames_from: FramesFrom, start: int, white: float, device: torch.device
) -> Iterator[Detection]:
    """For each frame from number ``start`` on. The CPU takes over from a device that is full."""

    def begin() -> Iterator[Detection]:
        yield from detector.detections(frames_from(max(start - SPAN, 0)), start, white, device)

    stream = begin()
    while following := unless_out_of_memory(lambda: list(islice(stream, 1))):
        yield following[0]
        start += 1
    if following is None:
        warnings.warn(f"{device} ran out of memory, so the CPU searches the rest", stacklevel=1)
        device = torch.device("cpu")
        yield from begin()


def numbered(frames: Iterable[MaskedFrame], first: int) -> Iterator[MaskedFrame]:
    return (MaskedFrame(frame.pixels, frame.observed, n) for n, frame in enumerate(frames, first))


def white_of_array(scale: Scale, dtype: torch.dtype) -> float:
    """An array may hold 10 bits in 16, or any unit in floats. Bytes are taken as they are."""
    return 255.0 if dtype == torch.uint8 else scale.unit
