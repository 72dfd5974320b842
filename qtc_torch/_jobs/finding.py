"""The second stage: finding the damage resumably, on all ranks, and field by field."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np
import torch

from .._base.arrays import Scale
from .._finding.finding import BAND, Finding
from .._finding.findings import Findings, searching_white
from .._finding.search import Search
from .._finding.tally import Tally
from .._io.frames import Frame
from .._io.marks import DamagedClip, grown
from .._io.reading.source import Source
from .._io.samples import woven
from .background import prefetched
from .earlier_releases import stored_chunks
from .fields import Picture, Pictures
from .progress import Progress
from .reading import Reading
from .task import Task
from .work_folder import WorkFolder, open_work


@dataclass(frozen=True)
class Found:
    """A clip in which what was found is missing too."""

    clip: DamagedClip
    fields: list[Findings]
    folders: list[WorkFolder]

    def findings(self) -> Iterator[Finding]:
        return of_frames(self.fields, self.clip)

    def __iter__(self) -> Iterator[tuple[Frame, np.ndarray]]:
        for (frame, observed), finding in zip(self.clip, self.findings(), strict=True):
            yield with_finding(frame, observed, finding, self.clip)


def find(task: Task, search: Search, readings: Sequence[Reading]) -> Found:
    search, ranks, start = in_fields(search, len(readings)), task.ranks, task.clip.source.start
    found = Found(task.clip, [], [])
    for pictures, probe, digest in readings:
        identity = {"input": digest, "first": start, "search": dataclasses.asdict(search)}
        size, length = probe.shape[1:], probe.shape[0]
        device = search.device_within(size, task.limits.memory, ranks.device)
        folder, settings = open_work(task, identity, dict)
        findings = Findings(size, stored_chunks(probe, settings), folder)
        pending = ranks.broadcast(findings.unfinished)
        if done := len(findings.chunks) - len(pending):
            task.note(f"resuming: {done} of {len(findings.chunks)} chunks are searched")
        findings.find(
            partial(_from, pictures),
            ranks.share_in_a_row(pending),
            search,
            white_to_search_by(task.clip.source),
            device,
            start,
            partial(_searched, task, length),
        )
        ranks.gather(None)
        found.fields.append(findings)
        found.folders.append(folder)
    return found


def white_to_search_by(source: Source) -> float:
    """For an array that is not of bytes, this takes a pass over it."""
    first = next(iter(source))
    if not source.properties.array or first.dtype == np.uint8:
        return source.white()
    dtype = torch.from_numpy(first.pixels).dtype
    return searching_white(Scale.of(0, source.peak(), dtype), dtype)


def tallied(task: Task, search: Search, found: Found) -> dict[str, float]:
    """Say what was found, and give its shares."""
    tally = Tally(search, task.clip.source.start)
    for finding in found.findings():
        tally.add(finding)
    task.note(tally.summary)
    if task.ranks.is_first:
        tally.warn()
    return tally.shares


def in_fields(search: Search, fields: int) -> Search:
    """With its boxes in the rows of one field, if a frame has two."""
    if fields == 1:
        return search
    boxes = (box._replace(y=box.y // 2, height=box.height // 2 + 1) for box in search.overlays)
    return dataclasses.replace(search, overlays=tuple(boxes))


def of_frames(fields: Sequence[Iterable[Finding]], clip: DamagedClip) -> Iterator[Finding]:
    for number, parts in enumerate(zip(*fields, strict=True), clip.source.start):
        yield unless_kept(of_frame(parts), clip, number)


def of_frame(fields: Sequence[Finding]) -> Finding:
    labels, margins, changes, bands, searched = zip(*fields, strict=True)
    count = len(fields)
    in_frame = (
        b._replace(top=count * b.top, bottom=count * b.bottom) for own in bands for b in own
    )
    return Finding(woven(labels), woven(margins), woven(changes), tuple(in_frame), all(searched))


def unless_kept(finding: Finding, clip: DamagedClip, number: int) -> Finding:
    """Less what the user has said to keep."""
    drawing = clip.marks.drawing
    return (
        finding._replace(labels=finding.labels * ~drawing.layers(number).kept)
        if drawing
        else finding
    )


def with_finding(
    frame: Frame, observed: np.ndarray, finding: Finding, clip: DamagedClip
) -> tuple[Frame, np.ndarray]:
    """The frame without its bands, and its mask without the damage."""
    if finding.bands:
        frame = frame.restored(finding.undimmed(frame.pixels, clip.white), finding.labels == BAND)
    return frame, observed & ~grown(finding.missing[..., None], clip.marks.grow)


def _from(pictures: Pictures, start: int) -> Iterator[Picture]:
    return prefetched(picture.converted() for picture in islice(pictures, start, None))


def _searched(task: Task, total: int, done: int) -> None:
    task.callback(Progress("finding", done, total))
