"""The second stage: finding the damage resumably, on all ranks, and field by field."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np
import torch

from .._base.arrays import Scale
from .._detection.detector import Detector
from .._detection.result import BAND, Detection
from .._detection.tally import Tally
from .._io.frames import Frame
from .._io.marks import DamagedClip, grown
from .._io.reading.source import Source
from .._io.samples import woven
from .._pipeline.fields import Picture, Pictures
from .._pipeline.stored_detections import StoredDetections, detector_white
from .background import prefetched
from .earlier_releases import stored_chunks
from .progress import Progress
from .reading import Reading
from .task import Task
from .work_folder import WorkFolder, open_work


@dataclass(frozen=True)
class Found:
    """A clip in which what was found is missing too."""

    clip: DamagedClip
    fields: list[StoredDetections]
    folders: list[WorkFolder]

    def detections(self) -> Iterator[Detection]:
        return of_frames(self.fields, self.clip)

    def __iter__(self) -> Iterator[tuple[Frame, np.ndarray]]:
        for (frame, observed), detection in zip(self.clip, self.detections(), strict=True):
            yield with_detection(frame, observed, detection, self.clip)


def find(task: Task, detector: Detector, readings: Sequence[Reading]) -> Found:
    detector, ranks, start = in_fields(detector, len(readings)), task.ranks, task.clip.source.start
    found = Found(task.clip, [], [])
    for pictures, probe, digest in readings:
        identity = {"input": digest, "first": start, "search": dataclasses.asdict(detector)}
        size, length = probe.shape[1:], probe.shape[0]
        device = detector.device_within(size, task.limits.memory, ranks.device)
        folder, settings = open_work(task, identity, dict)
        detections = StoredDetections(size, stored_chunks(probe, settings), folder)
        pending = ranks.broadcast(detections.unfinished)
        if done := len(detections.chunks) - len(pending):
            task.note(f"resuming: {done} of {len(detections.chunks)} chunks are searched")
        detections.find(
            partial(_from, pictures),
            ranks.share_in_a_row(pending),
            detector,
            detector_white_of(task.clip.source),
            device,
            start,
            partial(_searched, task, length),
        )
        ranks.gather(None)
        found.fields.append(detections)
        found.folders.append(folder)
    return found


def detector_white_of(source: Source) -> float:
    """For an array that is not of bytes, this takes a pass over it."""
    first = next(iter(source))
    if not source.properties.array or first.dtype == np.uint8:
        return source.white()
    dtype = torch.from_numpy(first.pixels).dtype
    return detector_white(Scale.of(0, source.peak(), dtype), dtype)


def tallied(task: Task, detector: Detector, found: Found) -> dict[str, float]:
    """Say what was found, and give its shares."""
    tally = Tally(detector, task.clip.source.start)
    for detection in found.detections():
        tally.add(detection)
    task.note(tally.summary)
    if task.ranks.is_first:
        tally.warn()
    return tally.shares


def in_fields(detector: Detector, fields: int) -> Detector:
    """With its boxes in the rows of one field, if a frame has two."""
    if fields == 1:
        return detector
    boxes = (box._replace(y=box.y // 2, height=box.height // 2 + 1) for box in detector.overlays)
    return dataclasses.replace(detector, overlays=tuple(boxes))


def of_frames(fields: Sequence[Iterable[Detection]], clip: DamagedClip) -> Iterator[Detection]:
    for number, parts in enumerate(zip(*fields, strict=True), clip.source.start):
        yield unless_kept(of_frame(parts), clip, number)


def of_frame(fields: Sequence[Detection]) -> Detection:
    labels, margins, changes, bands, searched = zip(*fields, strict=True)
    count = len(fields)
    in_frame = (
        b._replace(top=count * b.top, bottom=count * b.bottom) for own in bands for b in own
    )
    return Detection(woven(labels), woven(margins), woven(changes), tuple(in_frame), all(searched))


def unless_kept(detection: Detection, clip: DamagedClip, number: int) -> Detection:
    """Less what the user has said to keep."""
    drawing = clip.marks.drawing
    return (
        detection._replace(labels=detection.labels * ~drawing.layers(number).kept)
        if drawing
        else detection
    )


def with_detection(
    frame: Frame, observed: np.ndarray, detection: Detection, clip: DamagedClip
) -> tuple[Frame, np.ndarray]:
    """The frame without its bands, and its mask without the damage."""
    if detection.bands:
        frame = frame.restored(
            detection.undimmed(frame.pixels, clip.white), detection.labels == BAND
        )
    return frame, observed & ~grown(detection.missing[..., None], clip.marks.grow)


def _from(pictures: Pictures, start: int) -> Iterator[Picture]:
    return prefetched(picture.converted() for picture in islice(pictures, start, None))


def _searched(task: Task, total: int, done: int) -> None:
    task.callback(Progress("finding", done, total))
