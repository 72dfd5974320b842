"""Reading a file: one pass over the input, which finds its faults before any work is stored."""

import contextlib
import hashlib
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._base.background import prefetched
from .._io.sequences import named, runs_of
from .._pipeline.fields import INTERLACED, WHOLE, DecodedFrames, FileFrames, fields_of
from .._vision.probe import NothingObservedError, Probe, probe
from .progress import Listener, Progress
from .task import Task


class Reading(NamedTuple):
    """One field of a clip, or all of a progressive one."""

    frames: FileFrames
    probe: Probe
    digest: str  #: of the pixels and the mask


def read(task: Task, clip: DecodedFrames) -> list[Reading]:
    """``clip`` is the task's own, or that with what was found in it."""
    readings = _fields(task, clip)
    for target in filter(None, (task.outputs.video, task.outputs.mask)):
        target.check_length(readings[0].probe.shape[0])
    warn_of_undecodable(task)
    return readings


def missing_shares(readings: Sequence[Reading]) -> list[float]:
    """Of each frame."""
    return np.mean([reading.probe.missing for reading in readings], 0).tolist()


def check_something_is_asked(task: Task, any_missing: bool) -> None:
    marks = task.clip.marks
    if not (
        any_missing or marks.given or marks.alpha or task.detector or task.solver.changes_observed
    ):
        raise ValueError(
            "say what is missing: --missing, --observed, --key-colour, --rect or --lost-frames"
            "; or let qtc clean find it"
        )


def warn_of_undecodable(task: Task) -> None:
    if lost := sorted(task.clip.undecodable):
        warnings.warn(
            f"frames that cannot be decoded are filled as lost: {named(runs_of(lost))}",
            stacklevel=1,
        )
        task.clip.undecodable.clear()


def probed(frames: FileFrames, callback: Listener) -> Reading:
    digest = hashlib.sha256()

    def digested() -> Iterator[tuple[Tensor, Tensor]]:
        for frame in frames:
            for part in frame.identifying():
                digest.update(np.ascontiguousarray(part).data)
            yield frame.thinned(), frame.observed

    def counted() -> Iterator[tuple[Tensor, Tensor]]:
        for count, pair in enumerate(prefetched(digested())):
            callback(Progress("reading", count))
            yield pair

    found = probe(counted())
    digest.update(f"{found.shape} {found.dtype}".encode())
    return Reading(frames, found, digest.hexdigest())


def _fields(task: Task, clip: DecodedFrames) -> list[Reading]:
    if fields_of(task.clip) == INTERLACED:
        # If one field is missing throughout, only the other can fill it.
        with contextlib.suppress(NothingObservedError):
            return [probed(FileFrames(clip, rows), task.callback) for rows in INTERLACED]
    return [probed(FileFrames(clip, *WHOLE), task.callback)]
