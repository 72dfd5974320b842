"""Detection in a file: resumable, on all ranks, and field by field."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np

from .._base.background import prefetched
from .._detection.detector import Detector
from .._detection.result import Detection
from .._detection.tally import Tally
from .._io.frames import Frame
from .._io.marks import DamagedClip
from .._io.sequences import runs_of
from .._pipeline.detect import detect, numbered
from .._pipeline.fields import FileFrames
from .._pipeline.file_detections import in_fields, of_frames, white_of_source, with_detection
from .._pipeline.stored_detections import StoredDetections
from .._vision.frame import MaskedFrame
from .earlier_releases import stored_chunks
from .progress import Progress
from .reading import Reading
from .task import Task
from .work_folder import WorkFolder, open_work


@dataclass(frozen=True)
class Detected:
    """A clip in which what was detected is missing too."""

    clip: DamagedClip
    fields: list[StoredDetections]
    folders: list[WorkFolder]

    def detections(self) -> Iterator[Detection]:
        return of_frames(self.fields, self.clip)

    def __iter__(self) -> Iterator[tuple[Frame, np.ndarray]]:
        pairs = zip(self.clip, self.detections(), strict=True)
        for number, (frame, detection) in enumerate(pairs, self.clip.source.start):
            yield with_detection(*frame, detection, self.clip, number)


def detect_and_store(task: Task, detector: Detector, readings: Sequence[Reading]) -> Detected:
    detector, ranks, first = in_fields(detector, len(readings)), task.ranks, task.clip.source.start
    detected, white = Detected(task.clip, [], []), white_of_source(task.clip.source)
    for frames, probe, digest in readings:
        identity = {"input": digest, "first": first, "search": detector.identity()}
        size, length = probe.shape[1:], probe.shape[0]
        device = detector.device_within(size, task.limits.memory, ranks.device)
        folder, settings = open_work(task, identity, dict)
        stored = StoredDetections(size, stored_chunks(probe, settings), folder)
        pending = ranks.broadcast(stored.unfinished)
        if done := len(stored.chunks) - len(pending):
            task.note(f"resuming: {done} of {len(stored.chunks)} chunks are searched")
        for chunks in runs_of(ranks.share_in_a_row(pending)):
            start = first + stored.chunks[chunks[0]].start
            stream = detect(detector, partial(_frames_from, frames, first), start, white, device)
            stored.save(stream, chunks, partial(_show_progress, task, length))
        ranks.gather(None)
        detected.fields.append(stored)
        detected.folders.append(folder)
    return detected


def tallied(task: Task, detector: Detector, detected: Detected) -> dict[str, float]:
    """Say what was detected, and give its shares."""
    tally = Tally(detector, task.clip.source.start)
    for detection in detected.detections():
        tally.add(detection)
    task.note(tally.summary(task.clip.concealed))
    if task.ranks.is_first:
        tally.warn()
    return tally.shares


def _frames_from(frames: FileFrames, first: int, number: int) -> Iterator[MaskedFrame]:
    wanted = islice(frames, max(number - first, 0), None)
    return numbered(prefetched(frame.converted() for frame in wanted), max(number, first))


def _show_progress(task: Task, total: int, done: int) -> None:
    task.callback(Progress("finding", done, total))
