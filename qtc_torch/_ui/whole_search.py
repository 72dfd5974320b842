"""Searching the whole clip ahead of the run, which then finds that work done."""

import contextlib
import copy
import shutil
import tempfile
from bisect import bisect_right
from collections.abc import Collection, Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any

import torch

from .._detection.result import Detection
from .._io.drawing import Drawing
from .._io.marks import DamagedClip
from .._io.source import Source
from .._jobs.ranks import Ranks
from .._jobs.store import WorkFolders
from .._jobs.stored_detections import StoredDetections
from .._pipeline.detect import of_whole_frames
from .._pipeline.job import Job
from .._pipeline.progress import Listener, Progress
from .._pipeline.run import run
from .._solving.solver import Solver
from .preview import METHOD, ClipSink, detector_of, marks_of, what_decides_detections
from .ranking import Ranking


class WholeSearch:
    """It keeps a copy of the detections, since a run that ends removes its own."""

    def __init__(
        self, source: Source, drawing: Drawing, work: Path, device: torch.device, callback: Listener
    ) -> None:
        if (detector := detector_of(drawing)) is None:
            raise ValueError("nothing is being looked for: turn on finding, or draw an overlay box")
        clip, solver = DamagedClip(source, marks_of(drawing), False), Solver.of(METHOD, device)
        job = Job(clip, detector, solver, listener=callback, announces=False)
        with contextlib.ExitStack() as held:
            self._found = WorkFolders(job, work, Ranks(0, 1, device), held)
            surveys = run(job, self._found, ClipSink()).surveys
        self._copy = tempfile.TemporaryDirectory()
        self._fields = [self._copied(place) for place in range(len(surveys))]
        self._decided_by = what_decides_detections(drawing)
        self._chunk = lru_cache(2)(self._read_chunk)
        length = surveys[0].probe.shape[0]
        self._cuts = [shot.start for shot in surveys[0].probe.cuts.shots()[1:]]

        def detections() -> Iterator[Detection]:
            for number in range(length):
                callback(Progress("ranking", number, length))
                yield self.detection(number)

        self.ranking = Ranking(detections(), clip.first.size, clip.chroma_reach)

    def overview(self, drawing: Drawing, accepted: Collection[str]) -> dict[str, Any]:
        return self.ranking.overview(drawing, accepted) | {"cuts": self._cuts}

    def fits(self, drawing: Drawing) -> bool:
        return what_decides_detections(drawing) == self._decided_by

    def detection(self, number: int) -> Detection:
        chunks = self._fields[0].chunks
        place = bisect_right(chunks, number, key=lambda chunk: chunk.start) - 1
        return self._chunk(place)[number - chunks[place].start]

    def lay_into(self, work: Path) -> None:
        """Copy the detections into the work folder of a run."""
        for folder in self._found.folders:
            if not (work / folder.path.name).exists():
                shutil.copytree(Path(self._copy.name, folder.path.name), work / folder.path.name)

    def remove_work(self) -> None:
        self._found.remove()

    def _copied(self, place: int) -> StoredDetections:
        detections, folder = self._found.searched[place], copy.copy(self._found.folders[place])
        folder.path = shutil.copytree(folder.path, Path(self._copy.name, folder.path.name))
        return StoredDetections(detections.size, detections.chunks, folder)

    def _read_chunk(self, place: int) -> list[Detection]:
        return list(of_whole_frames(*(field.chunk(place) for field in self._fields)))
