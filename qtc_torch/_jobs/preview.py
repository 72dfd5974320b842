"""What a job would find in one frame and make of it, from the few frames around."""

from itertools import chain, repeat
from typing import Any

import numpy as np
import torch

from .._base.arrays import missing_values, put_missing_values
from .._finding.findings import Findings
from .._finding.search import Search
from .._io.frames import Reader
from .._io.marks import DamagedClip, Marks
from .._io.marks_file import Drawing
from .._io.reading.seeking import Seeker
from .._io.reading.source import Source
from .._solving.completion import complete
from .._solving.pieces import stacked
from .._solving.stores import MemoryStore
from .._solving.survey import survey
from .fields import Pictures, fields_of
from .finding import Found, in_fields

_CONTEXT = 4  # frames on each side
_TOGETHER = 6  # frames that one search serves, so that stepping through them is instant


class Previewer:
    def __init__(self, seeker: Seeker, device: torch.device) -> None:
        self.seeker, self.device = seeker, device
        self._searched: tuple[Any, list[tuple[slice, Findings]]] = (None, [])

    def found(self, number: int, drawing: Drawing) -> np.ndarray:
        """The ``(H, W)`` labels."""
        clip = self._clip(self._span(number), drawing)
        return self._findings(clip, drawing, number)[number - clip.source.start]

    def repaired(self, number: int, drawing: Drawing) -> np.ndarray:
        """The ``(H, W, 3)`` pixels."""
        span = self._span(number)
        clip = self._clip(span, drawing)
        clip.found = self._findings(clip, drawing, number)
        pixels = np.array(self.seeker[number].pixels, order="C")
        for rows in fields_of(clip):
            pictures = list(Pictures(clip, rows))
            observed = pictures[number - span.start].observed
            if not observed.all():
                result = complete(*stacked(pictures), "qt-nonlocal", self.device)
                values = missing_values(result.video[number - span.start], observed)
                put_missing_values(torch.from_numpy(pixels[rows]), observed, values)
        return pixels

    def _findings(self, clip: DamagedClip, drawing: Drawing, number: int) -> list[np.ndarray]:
        """For each frame of ``clip``. The search itself covers more, and is kept."""
        search = Search.with_marks(drawing, drawing.find or (), None, ())
        wanted = self._span(number)
        if not (search.kinds or search.overlays):
            return [np.zeros(clip.first.size, np.uint8)] * len(wanted)
        first = number - number % _TOGETHER
        span = self._span(first, _TOGETHER)
        wide = self._clip(span, drawing)
        key = span, search, [mark for mark in drawing.marks if mark.tool != "keep"]
        if key != self._searched[0]:
            fields = []
            for rows in fields_of(wide):
                pictures = list(Pictures(wide, rows))
                surveyed = survey((picture.pixels, picture.observed) for picture in pictures)
                findings = Findings(
                    surveyed,
                    in_fields(search, wide),
                    len(span),
                    self.device,
                    MemoryStore(),
                    span.start,
                )
                findings.find(pictures, findings.unfinished())
                fields.append((rows, findings))
            self._searched = key, fields
        labels = list(Found(wide, self._searched[1], []))
        return labels[wanted.start - span.start : wanted.stop - span.start]

    def _span(self, first: int, count: int = 1) -> range:
        return range(max(first - _CONTEXT, 0), min(first + count + _CONTEXT, self.seeker.length))

    def _clip(self, span: range, drawing: Drawing) -> DamagedClip:
        frames, whole = [self.seeker[number] for number in span], self.seeker.source
        # A source counts from the file's first frame, and passes over those before its own.
        reader = Reader(
            lambda: chain(repeat(frames[0], span.start), frames), (), whole.reader.properties
        )
        source = Source(whole.path, reader, span.start, span.stop, repairing=True)
        return DamagedClip(source, Marks(drawing=drawing), transparent_is_missing=False)
