"""The first stage: one pass over a file, which finds its faults before any work is stored."""

import contextlib
import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from .._base.background import prefetched
from .._base.warning import warn
from .._io.sequences import named, runs_of
from .._vision.probe import NothingObservedError, probe
from .fields import INTERLACED, WHOLE, FieldFrames
from .job import Clip, Job, Store, Survey
from .progress import Listener, Progress


def analyse(job: Job, store: Store, clip: Clip) -> Clip:
    """Survey each field, if the store plans by that and the masks are not as they were surveyed."""
    if store.plans_ahead and not clip.surveys:
        clip = _surveyed(clip, job.listener)
    job.announce(lambda: _warn_of_undecodable(job))
    return clip


def survey(frames: FieldFrames, listener: Listener) -> Survey:
    digest = hashlib.sha256()

    def digested() -> Iterator[tuple[Tensor, Tensor]]:
        for frame in frames:
            for part in frame.identifying():
                digest.update(np.ascontiguousarray(part).data)
            yield frame.thinned(), frame.observed

    def counted() -> Iterator[tuple[Tensor, Tensor]]:
        for count, pair in enumerate(prefetched(digested())):
            listener(Progress("reading", count))
            yield pair

    found = probe(counted())
    digest.update(f"{found.shape} {found.dtype}".encode())
    return Survey(found, digest.hexdigest())


def missing_shares(surveys: Sequence[Survey]) -> list[float]:
    """Give the missing share of each frame, over all its fields."""
    return np.mean([one.probe.missing for one in surveys], 0).tolist()


def _surveyed(clip: Clip, listener: Listener) -> Clip:
    def in_fields(clip: Clip) -> Clip:
        return replace(clip, surveys=[survey(field, listener) for field in clip.fields()])

    if clip.rows == INTERLACED:
        # If one field is missing throughout, only the other can fill it.
        with contextlib.suppress(NothingObservedError):
            return in_fields(clip)
    return in_fields(replace(clip, rows=WHOLE))


def _warn_of_undecodable(job: Job) -> None:
    if lost := sorted(job.clip.undecodable):
        warn(
            f"frames that cannot be decoded are filled as lost: {named(runs_of(lost))}",
        )
        job.clip.undecodable.clear()
