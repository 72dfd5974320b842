"""What a job would find in one frame, and roughly what it would make of it."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, repeat
from typing import Any

import numpy as np
import torch

from .._base.arrays import missing_values, put_missing_values
from .._base.settings import Finding
from .._detection.detector import Detector
from .._detection.result import Detection
from .._io.drawing import Drawing
from .._io.frames import Reader
from .._io.marks import DamagedClip, Marks
from .._io.reading.seeking import Seeker
from .._pipeline.detect import detect, numbered
from .._pipeline.fields import FileFrames, fields_of
from .._pipeline.file_detections import (
    in_fields,
    of_frame,
    unless_kept,
    white_of_source,
    with_detection,
)
from .._pipeline.overruns import Withholding, overruns_in
from .._solving.completion import complete
from .._solving.pieces import stacked
from .._vision.frame import MaskedFrame
from .._vision.regions import Region

_CONTEXT = 4  # frames on each side
_NEAR = 10  # frames ahead that a search under way goes on to, sooner than start again
_HELD = 48
_AROUND = 48  # pixels beyond a close-up that its fill may draw on


def detector_of(drawing: Drawing) -> Detector:
    return Detector.of(Finding(find=drawing.find or ()), drawing)


def marks_of(drawing: Drawing) -> Marks:
    return Marks(drawing=drawing, concealed="dropouts" in detector_of(drawing).kinds)


def what_decides_detections(drawing: Drawing) -> Any:
    return detector_of(drawing), drawing.damage_marks()


class Previewer:
    def __init__(self, seeker: Seeker, device: torch.device) -> None:
        self.seeker, self.device = seeker, device
        self._white = white_of_source(seeker.source)
        self._settings: Any = None
        self._held: dict[int, Detection] = {}
        self._stream: Iterator[Detection] = iter(())
        self._next: int | None = None
        self._stored: tuple[Any, Callable[[int], Detection]] | None = None

    def use_stored(self, drawing: Drawing, detection: Callable[[int], Detection]) -> None:
        """Those of a whole search, for as long as the marks would find the same."""
        self._stored = what_decides_detections(drawing), detection

    def found(self, number: int, drawing: Drawing) -> Detection:
        self.seeker[number]  # refuses a frame that is not there
        clip = self._clip(range(number, number + 1), drawing)
        return unless_kept(self._detection_in(number, drawing), clip, number)

    def repaired(
        self, number: int, drawing: Drawing, options: dict[str, Any], region: Region | None = None
    ) -> np.ndarray:
        """The ``(H, W, 3)`` pixels; right inside ``region`` only, if there is one."""
        span = range(max(number - _CONTEXT, 0), min(number + _CONTEXT + 1, self.seeker.length))
        clip, place = self._clip(span, drawing), number - span.start
        marked = [
            with_detection(*pair, self.found(n, drawing), clip, n)
            for n, pair in zip(span, clip, strict=True)
        ]
        frames = list(Withholding(marked, clip, overruns_in(clip)))
        pixels = np.array(frames[place][0].pixels, order="C")
        if denoises := bool(options.get("noise")):
            options = options | {"effort": "fast"}
        for rows in fields_of(clip):
            part = _around(region, rows.step or 1)
            video, observed = (
                x[(slice(None), *part)] for x in stacked(list(FileFrames(frames, rows)))
            )
            kept = torch.zeros_like(observed[place, ..., :1]) if denoises else observed[place]
            if not kept.all():
                result = complete(video, observed, "qt-nonlocal", self.device, **options)
                values = missing_values(result.video[place], kept)
                put_missing_values(torch.from_numpy(pixels[rows][part]), kept, values)
        frame = frames[place][0]
        for stays in (clip.protected(number), frame.withheld):
            if stays is not None:
                pixels[stays] = frame.pixels[stays]
        return pixels

    def _detection_in(self, number: int, drawing: Drawing) -> Detection:
        settings, detector = what_decides_detections(drawing), detector_of(drawing)
        if not (detector.kinds or detector.overlays):
            return Detection.nothing(self.seeker.first.size)
        if self._stored and self._stored[0] == settings:
            return self._stored[1](number)
        if settings != self._settings:
            self._settings, self._held, self._next = settings, {}, None
        if number not in self._held:
            # If the search fails, its stream has ended, and the next call must start another.
            coming, self._next = self._next, None
            if coming is None or not coming <= number <= coming + _NEAR:
                self._stream, coming = self._detect_from(number, detector, drawing), number
            self._held |= dict(zip(range(coming, number + 1), self._stream, strict=False))
            self._next = number + 1
            nearest = sorted(self._held, key=lambda held: abs(held - number))[:_HELD]
            self._held = {held: self._held[held] for held in nearest}
        return self._held[number]

    def _detect_from(self, start: int, detector: Detector, drawing: Drawing) -> Iterator[Detection]:
        def frames_from(rows: slice, number: int) -> Iterator[MaskedFrame]:
            clip = self._clip(range(number, self.seeker.length), drawing)
            return numbered(FileFrames(clip, rows), number)

        fields = fields_of(self._clip(range(start, start + 1), drawing))
        detector = in_fields(detector, len(fields))
        streams = [
            detect(detector, partial(frames_from, rows), start, self._white, self.device)
            for rows in fields
        ]
        return map(of_frame, zip(*streams, strict=True))

    def _clip(self, span: range, drawing: Drawing) -> DamagedClip:
        whole, first = self.seeker.source, self.seeker.first

        def frames() -> Iterable[Any]:
            # A source counts from the file's first frame, and passes over those before its own.
            return chain(repeat(first, span.start), map(self.seeker.__getitem__, span))

        properties = replace(whole.reader.properties, white=self.seeker.white)
        reader = Reader(lambda: iter(frames()), (), properties)
        source = replace(whole, reader=reader, start=span.start, stop=span.stop)
        return DamagedClip(source, marks_of(drawing), transparent_is_missing=False)


def _around(region: Region | None, step: int) -> tuple[slice, ...]:
    if region is None:
        return slice(None), slice(None)
    rows, columns = (slice(max(span.start - _AROUND, 0), span.stop + _AROUND) for span in region)
    return slice(rows.start // step, rows.stop // step), columns
