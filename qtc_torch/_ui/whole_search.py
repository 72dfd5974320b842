"""Searching the whole clip ahead of the run, which then finds that work done."""

import contextlib
import copy
import shutil
import tempfile
from bisect import bisect_right
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .._detection.result import Detection
from .._detection.review import Shortlist, repairs_in
from .._io.marks import DamagedClip, Marks
from .._io.marks_file import Drawing
from .._io.reading.source import Source
from .._jobs.from_files import FileClip
from .._jobs.outputs import Outputs
from .._jobs.progress import Listener, Progress
from .._jobs.ranks import Ranks
from .._jobs.task import Task
from .._pipeline.detect import of_frame
from .._pipeline.stored_detections import StoredDetections
from .._solving.plan import Limits
from .._solving.solver import Solver
from .preview import detector_of, what_decides_detections

_LISTED = 500


class WholeSearch:
    """It keeps a copy of the detections, since a run that ends removes its own."""

    def __init__(
        self, source: Source, drawing: Drawing, work: Path, device: torch.device, callback: Listener
    ) -> None:
        clip, detector = DamagedClip(source, Marks(drawing=drawing), False), detector_of(drawing)
        if not (detector.kinds or detector.overlays):
            raise ValueError("nothing is being looked for: turn on finding, or draw an overlay box")
        outputs, solver = Outputs(work, source.properties), Solver.of("qt-nonlocal", device)
        with contextlib.ExitStack() as held:
            ranks = Ranks(0, 1, device)
            task = Task(clip, outputs, detector, solver, Limits(), ranks, callback, held)
            searched = FileClip.read(task).detect(detector)
        assert searched.detected
        readings, self._found = searched.readings, searched.detected
        self._copy = tempfile.TemporaryDirectory()
        self._fields = [self._copied(place) for place in range(len(readings))]
        self._decided_by = what_decides_detections(drawing)
        self._chunk = lru_cache(2)(self._read_chunk)
        cuts = [shot.start for shot in readings[0].probe.cuts.shots()[1:]]
        self.overview = self._overview(readings[0].probe.shape[0], callback) | {"cuts": cuts}

    def fits(self, drawing: Drawing) -> bool:
        return what_decides_detections(drawing) == self._decided_by

    def detection(self, number: int) -> Detection:
        chunks = self._fields[0].chunks
        place = bisect_right(chunks, number, key=lambda chunk: chunk.start) - 1
        return self._chunk(place)[number - chunks[place].start]

    def lay_into(self, work: Path) -> None:
        """For a run in that work folder."""
        for folder in self._found.folders:
            if not (work / folder.path.name).exists():
                shutil.copytree(Path(self._copy.name, folder.path.name), work / folder.path.name)

    def remove_work(self) -> None:
        for folder in self._found.folders:
            folder.remove()

    def _copied(self, place: int) -> StoredDetections:
        detections, folder = self._found.fields[place], copy.copy(self._found.folders[place])
        folder.path = shutil.copytree(folder.path, Path(self._copy.name, folder.path.name))
        return StoredDetections(detections.size, detections.chunks, folder)

    def _read_chunk(self, place: int) -> list[Detection]:
        return list(
            map(of_frame, zip(*(field.chunk(place) for field in self._fields), strict=True))
        )

    def _overview(self, length: int, callback: Listener) -> dict[str, Any]:
        shortlist, counts = Shortlist[None](_LISTED), []
        for number in range(length):
            detection = self.detection(number)
            counts.append(int(np.count_nonzero(detection.labels)))
            for repair in filter(shortlist.wants, repairs_in(detection, number)):
                shortlist.add(repair, None)
            callback(Progress("ranking", number, length))
        repairs = [repair._asdict() for repair, _ in shortlist.ranked()]
        return {"counts": counts, "repairs": repairs, "total": shortlist.seen}
