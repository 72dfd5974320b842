"""What a job would find in one frame, and roughly what it would make of it.

A preview is a run of the pipeline on a few frames, whose store remembers the detections.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, islice, repeat
from typing import Any

import numpy as np
import torch

from .._base.settings import Finding
from .._detection.detector import Detector
from .._detection.result import Detection
from .._io.drawing import Drawing
from .._io.frames import Frame, Reader
from .._io.marks import DamagedClip, Marks
from .._io.reading.seeking import Seeker
from .._pipeline.detect import of_whole_frames, white_for_detection
from .._pipeline.inpaint import Restored
from .._pipeline.job import Clip, Job, Search
from .._pipeline.run import Sink, run
from .._pipeline.stores import Focus, InMemory
from .._solving.completion import complete
from .._solving.solver import Solver
from .._vision.regions import Region

METHOD = "qt-nonlocal"
_CONTEXT = 4  # frames on each side that a preview's fill may draw on
_NEAR = 10  # frames ahead that a search under way goes on to, sooner than start again
_HELD = 48  # frames whose detections are remembered
_AROUND = 48  # pixels beyond a close-up that its fill may draw on


def detector_of(drawing: Drawing) -> Detector | None:
    detector = Detector.of(Finding(find=drawing.find or ()), drawing)
    return detector if detector.kinds or detector.overlays else None


def marks_of(drawing: Drawing) -> Marks:
    detector = detector_of(drawing)
    return Marks(drawing=drawing, concealed=bool(detector and "dropouts" in detector.kinds))


def what_decides_detections(drawing: Drawing) -> Any:
    return detector_of(drawing), drawing.damage_marks()


class ClipSink:
    """Takes what the stages have learnt of a clip, and has nothing filled."""

    wants_pixels = False

    def prepare(self, clip: Clip) -> None:
        self.surveys = clip.surveys

    def write(self, clip: Clip, frames: Iterable[Restored]) -> Clip:
        return replace(clip, surveys=self.surveys)


class _FrameSink:
    """Takes the pixels of one restored frame."""

    wants_pixels = True

    def __init__(self, place: int) -> None:
        self._place = place

    def prepare(self, clip: Clip) -> None:
        pass

    def write(self, clip: Clip, frames: Iterable[Restored]) -> np.ndarray:
        return next(islice(frames, self._place, None)).after.pixels


class Previewer:
    def __init__(self, seeker: Seeker, device: torch.device) -> None:
        self.seeker, self.device = seeker, device
        self._white = white_for_detection(seeker.source)
        self._memory = _RememberedDetections()

    def use_stored(self, drawing: Drawing, detection: Callable[[int], Detection]) -> None:
        """Take the detections of a whole search, for as long as the marks would find the same."""
        self._memory.stored = what_decides_detections(drawing), detection

    def found(self, number: int, drawing: Drawing) -> Detection:
        self.seeker[number]  # refuses a frame that is not there
        clip = self._run(range(number, number + 1), drawing, {}, None, ClipSink())
        return next(iter(clip.detections or [Detection.nothing(self.seeker.first.size)]))

    def repaired(
        self, number: int, drawing: Drawing, options: dict[str, Any], region: Region | None = None
    ) -> np.ndarray:
        """Give the ``(H, W, 3)`` pixels; right inside ``region`` only, if there is one."""
        self.seeker[number]
        span = range(max(number - _CONTEXT, 0), min(number + _CONTEXT + 1, self.seeker.length))
        focus = Focus(number - span.start, region and _widened(region))
        options = options | {"effort": "fast"} if options.get("noise") else options
        return self._run(span, drawing, options, focus, _FrameSink(focus.place))

    def _run(
        self,
        span: range,
        drawing: Drawing,
        options: dict[str, Any],
        focus: Focus | None,
        sink: Sink[Any],
    ) -> Any:
        job = Job(
            self._clip(span, drawing),
            detector_of(drawing),
            Solver.of(METHOD, self.device, changes=options),
            announces=False,
            white_for_detection=self._white,
            surroundings=lambda number: self._clip(range(number, self.seeker.length), drawing),
        )
        recall = partial(self._memory.recall, span, what_decides_detections(drawing))
        return run(job, _PreviewStore(job, options, focus, recall), sink)

    def _clip(self, span: range, drawing: Drawing) -> DamagedClip:
        whole, first = self.seeker.source, self.seeker.first

        def frames() -> Iterator[Frame]:
            # A source counts from the file's first frame, and passes over those before its own.
            return chain(repeat(first, span.start), map(self.seeker.__getitem__, span))

        properties = replace(whole.reader.properties, white=self.seeker.white)
        source = replace(
            whole, reader=Reader(frames, (), properties), start=span.start, stop=span.stop
        )
        return DamagedClip(source, marks_of(drawing), transparent_is_missing=False)


class _PreviewStore(InMemory):
    def __init__(
        self,
        job: Job,
        options: dict[str, Any],
        focus: Focus | None,
        recall: Callable[[Sequence[Search]], list[Detection]],
    ) -> None:
        super().__init__(
            job, partial(complete, method=METHOD, device=job.solver.device, **options), focus
        )
        self._recall = recall

    def detections(
        self, clip: Clip, detector: Detector, searches: Sequence[Search]
    ) -> Iterable[Detection]:
        return self._recall(searches)


class _RememberedDetections:
    """The detections of a whole search, or else those near the frames that were last shown."""

    def __init__(self) -> None:
        self.stored: tuple[Any, Callable[[int], Detection]] | None = None
        self._settings: Any = None
        self._held: dict[int, Detection] = {}
        self._stream: Iterator[Detection] = iter(())
        self._next: int | None = None

    def recall(self, span: range, settings: Any, searches: Sequence[Search]) -> list[Detection]:
        if self.stored and self.stored[0] == settings:
            return list(map(self.stored[1], span))
        if settings != self._settings:
            self._settings, self._held, self._next = settings, {}, None
        return [self._detection_in(number, searches) for number in span]

    def _detection_in(self, number: int, searches: Sequence[Search]) -> Detection:
        if number not in self._held:
            # If the search fails, its stream has ended, and the next call must start another.
            coming, self._next = self._next, None
            if coming is None or not coming <= number <= coming + _NEAR:
                self._stream, coming = of_whole_frames(*(one(number) for one in searches)), number
            self._held |= dict(zip(range(coming, number + 1), self._stream, strict=False))
            self._next = number + 1
            nearest = sorted(self._held, key=lambda held: abs(held - number))[:_HELD]
            self._held = {held: self._held[held] for held in nearest}
        return self._held[number]


def _widened(region: Region) -> Region:
    rows, columns = (slice(max(span.start - _AROUND, 0), span.stop + _AROUND) for span in region)
    return rows, columns
