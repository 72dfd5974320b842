"""The stores that need no disk: one for a clip in memory, and one for a stream."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.arrays import missing_values
from .._base.spans import fade
from .._base.stores import MemoryStore
from .._detection.detector import Detector
from .._detection.result import Detection
from .._solving.pieces import Filled, Pieces, stacked
from .._solving.plan import Plan, make_plan
from .._solving.solver import Result, Solver
from .._solving.windows import blended, overlap_of
from .._vision.noise import NoiseLevel
from .._vision.probe import probe
from .._vision.regions import Region
from .detect import of_whole_frames
from .fields import FieldFrame, FieldFrames, fields_of, size_of_a_field
from .job import Clip, Job, Search

_ENDLESS = 10**9  # frames: the length for which a stream's memory is planned

#: Restores a video in memory, given its mask.
Complete = Callable[[Tensor, Tensor], Result]


class Focus(NamedTuple):
    """The only part of a clip whose fill is wanted."""

    place: int  #: of its frame in the clip
    region: Region | None = None  #: of the whole frame


class InMemory:
    """Holds all the detections of a clip, and solves each field in one call."""

    plans_ahead = False

    def __init__(self, job: Job, complete: Complete, focus: Focus | None = None) -> None:
        self.job, self._complete, self._focus = job, complete, focus

    def detections(
        self, clip: Clip, detector: Detector, searches: Sequence[Search]
    ) -> Iterable[Detection]:
        return list(of_whole_frames(*(search(self.job.clip.source.start) for search in searches)))

    def fills(self, clip: Clip) -> Sequence["WholeFill"]:
        solver = self.job.solver
        return [WholeFill(field, solver, self._complete, self._focus) for field in clip.fields()]


class WholeFill:
    def __init__(
        self, field: FieldFrames, solver: Solver, complete: Complete, focus: Focus | None
    ) -> None:
        self._frames, self._solver, self._focus = list(field), solver, focus
        self._box = _rows_of_field(focus and focus.region, field.rows)
        video, observed = (part[:, self._box[0], self._box[1]] for part in stacked(self._frames))
        is_wanted = focus is None or not solver.kept(observed[focus.place]).all()
        self.result = complete(video, observed) if is_wanted else Result(None, True, ())
        self.converged, self.noise = self.result.converged, self.result.noise

    def values(self) -> Iterator[Filled[FieldFrame]]:
        result = self.result
        for index, frame in enumerate(self._frames):
            if result.video is None or (self._focus and index != self._focus.place):
                yield Filled(frame)
                continue
            pixels = result.video[index]
            if pixels.shape != frame.pixels.shape:
                pixels = frame.pixels.clone()
                pixels[self._box] = result.video[index]
            masks = (None, None) if self._focus else (result.invented, result.outliers)
            invented, outliers = (None if mask is None else mask[index].numpy() for mask in masks)
            values = missing_values(pixels, frame.kept(self._solver.changes_observed))
            yield Filled(frame, values, invented, outliers)


def _rows_of_field(region: Region | None, rows: slice) -> Region:
    if region is None:
        return slice(None), slice(None)
    step = rows.step or 1
    return slice(region[0].start // step, region[0].stop // step), region[1]


class Streaming:
    """Keeps nothing: detections pass straight on, and each window is solved as it fills up."""

    plans_ahead = False

    def __init__(self, job: Job) -> None:
        self._job, dtype = job, torch.from_numpy(job.clip.first.pixels).dtype
        size = size_of_a_field(job.clip, fields_of(job.clip))
        self._plan = make_plan((_ENDLESS, *size), dtype, job.solver, job.limits)

    def detections(
        self, clip: Clip, detector: Detector, searches: Sequence[Search]
    ) -> Iterable[Detection]:
        return of_whole_frames(*(search(self._job.clip.source.start) for search in searches))

    def fills(self, clip: Clip) -> Sequence["StreamedFill"]:
        return [StreamedFill(field, self._job.solver, self._plan) for field in clip.fields()]


class StreamedFill:
    def __init__(self, field: FieldFrames, solver: Solver, plan: Plan) -> None:
        self._field, self._solver, self._plan = field, solver, plan
        self.converged = True
        self.noise: tuple[NoiseLevel, ...] = ()  #: of each window

    def values(self) -> Iterator[Filled[FieldFrame]]:
        frames, overlap = iter(self._field), overlap_of(self._plan.window)
        rising = fade(range(1, overlap + 1), range(overlap + 1), overlap).tolist()
        shared: list[Filled[FieldFrame]] = []
        start = 0
        while fresh := list(islice(frames, self._plan.window - len(shared))):
            window = self._solve([one.frame for one in shared] + fresh, start)
            window[: len(shared)] = map(_cross_faded, shared, window, rising)
            done = max(len(window) - overlap, 0)
            yield from window[:done]
            shared, start = window[done:], start + done
        yield from shared

    def _solve(self, window: list[FieldFrame], start: int) -> list[Filled[FieldFrame]]:
        if not self._solver.changes_observed and all(frame.observed.all() for frame in window):
            return [Filled(frame) for frame in window]
        learnt = probe((frame.thinned(), frame.observed) for frame in window)
        pieces = Pieces(learnt, self._solver, self._plan, MemoryStore())
        pieces.passes.run(window)
        values = list(pieces.values(window))
        self.converged &= pieces.converged
        for level in pieces.passes.noise_levels():
            frames = range(start + level.frames.start, start + level.frames.stop)
            self.noise += (level._replace(frames=frames),)
        return values


def _cross_faded(
    earlier: Filled[FieldFrame], later: Filled[FieldFrame], weight: float
) -> Filled[FieldFrame]:
    """Mix what two windows give for one frame; ``weight`` is that of the later."""
    if earlier.values is None or later.values is None:
        return later
    values = blended([earlier.values, later.values], [1 - weight, weight])
    if earlier.outliers is not None and later.outliers is not None:
        later = later._replace(outliers=earlier.outliers | later.outliers)
    return later._replace(values=values)
