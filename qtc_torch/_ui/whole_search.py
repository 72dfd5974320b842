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

from .._finding.finding import Finding
from .._finding.findings import Findings
from .._finding.review import Shortlist, repairs_in
from .._io.marks import DamagedClip, Marks
from .._io.marks_file import Drawing
from .._io.reading.source import Source
from .._jobs.finding import find, of_frame
from .._jobs.outputs import Outputs
from .._jobs.preview import search_of, what_decides_findings
from .._jobs.progress import Listener, Progress
from .._jobs.ranks import Ranks
from .._jobs.reading import read
from .._jobs.task import Task
from .._solving.plan import Limits
from .._solving.solver import Solver

_LISTED = 500


class WholeSearch:
    """It keeps a copy of the findings, since a run that ends removes its own."""

    def __init__(
        self, source: Source, drawing: Drawing, work: Path, device: torch.device, callback: Listener
    ) -> None:
        clip, search = DamagedClip(source, Marks(drawing=drawing), False), search_of(drawing)
        if not (search.kinds or search.overlays):
            raise ValueError("nothing is being looked for: turn on finding, or draw an overlay box")
        outputs, solver = Outputs(work, source.properties), Solver.of("qt-nonlocal", device)
        with contextlib.ExitStack() as held:
            ranks = Ranks(0, 1, device)
            task = Task(clip, outputs, search, solver, Limits(), ranks, callback, held)
            readings = read(task, clip)
            self._found, self._copy = find(task, search, readings), tempfile.TemporaryDirectory()
        self._fields = [self._copied(place) for place in range(len(readings))]
        self._decided_by = what_decides_findings(drawing)
        self._chunk = lru_cache(2)(self._read_chunk)
        cuts = [shot.start for shot in readings[0].probe.cuts.shots()[1:]]
        self.overview = self._overview(readings[0].probe.shape[0], callback) | {"cuts": cuts}

    def fits(self, drawing: Drawing) -> bool:
        return what_decides_findings(drawing) == self._decided_by

    def finding(self, number: int) -> Finding:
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

    def _copied(self, place: int) -> Findings:
        findings, folder = self._found.fields[place], copy.copy(self._found.folders[place])
        folder.path = shutil.copytree(folder.path, Path(self._copy.name, folder.path.name))
        return Findings(findings.size, findings.chunks, folder)

    def _read_chunk(self, place: int) -> list[Finding]:
        return list(
            map(of_frame, zip(*(field.chunk(place) for field in self._fields), strict=True))
        )

    def _overview(self, length: int, callback: Listener) -> dict[str, Any]:
        shortlist, counts = Shortlist[None](_LISTED), []
        for number in range(length):
            finding = self.finding(number)
            counts.append(int(np.count_nonzero(finding.labels)))
            for repair in filter(shortlist.wants, repairs_in(finding, number)):
                shortlist.add(repair, None)
            callback(Progress("ranking", number, length))
        repairs = [repair._asdict() for repair, _ in shortlist.ranked()]
        return {"counts": counts, "repairs": repairs, "total": shortlist.seen}
