"""The pipeline. Files, pipes and arrays differ in where a clip comes from and where it goes."""

from collections.abc import Callable
from typing import Protocol, Self, TypeVar

from .._detection.detector import Detector


class Clip(Protocol):
    """Frames with their masks, on their way. Each source has a kind of its own.

    A file is read many times and keeps each stage's work on disk. A pipe is read once, so its
    stages only join up streams, which the sink then pulls. An array is all in memory.
    """

    def detect(self, detector: Detector) -> Self:
        """With the detected damage missing too."""

    def inpaint(self) -> Self:
        """With what is missing filled, at the latest when the sink asks for each frame."""


C = TypeVar("C", bound=Clip)
T = TypeVar("T")


def run(read: Callable[[], C], detector: Detector | None, write: Callable[[C], T]) -> T:
    clip = read()
    if detector is not None:
        clip = clip.detect(detector)
    clip = clip.inpaint()
    return write(clip)
