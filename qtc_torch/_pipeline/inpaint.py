"""The inpainting stage on streams: solving windows as frames arrive, and putting values back."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Generic, NamedTuple, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from .._base.arrays import put_missing_values
from .._base.spans import fade
from .._base.stores import MemoryStore
from .._io.frames import Frame
from .._io.marks import DamagedClip
from .._io.samples import woven
from .._solving.pieces import Pieces
from .._solving.plan import Plan
from .._solving.solver import Solver
from .._solving.windows import blended, overlap_of
from .._vision.frame import MaskedFrame
from .._vision.noise import NoiseLevel
from .._vision.probe import probe
from .._vision.regions import bounds
from .fields import FileFrame, missing_pixels

F = TypeVar("F", bound=MaskedFrame)


class Restored(NamedTuple):
    before: Frame
    missing: np.ndarray  #: ``(H, W)``
    after: Frame
    invented: np.ndarray | None = None  #: those of the missing pixels that no frame showed
    outliers: np.ndarray | None = None  #: the observed pixels that were replaced, if sought

    @property
    def damaged(self) -> np.ndarray:
        """The pixels that were missing, or found wrong."""
        return self.missing if self.outliers is None else self.missing | self.outliers


class Filled(NamedTuple, Generic[F]):
    """One frame or field."""

    frame: F
    values: Tensor | None = None  #: of what it is missing
    invented: np.ndarray | None = None
    outliers: np.ndarray | None = None


def filled(pieces: Pieces, clip: Iterable[F]) -> Iterator[Filled[F]]:
    for frame, values in pieces.values(clip):
        yield Filled(cast("F", frame), values, pieces.invented(), pieces.outliers())


class StreamedFill:
    """For a stream whose length is not known."""

    def __init__(self, solver: Solver, plan: Plan) -> None:
        self.solver, self.plan, self.converged = solver, plan, True
        self.noise: list[NoiseLevel] = []  #: of each window
        self._start = 0

    def values(self, clip: Iterable[F]) -> Iterator[Filled[F]]:
        """As `filled` gives them for a file."""
        frames, overlap = iter(clip), overlap_of(self.plan.window)
        rising = fade(range(1, overlap + 1), range(overlap + 1), overlap).tolist()
        shared: list[Filled[F]] = []
        while fresh := list(islice(frames, self.plan.window - len(shared))):
            window = self._solved([one.frame for one in shared] + fresh)
            window[: len(shared)] = map(_cross_faded, shared, window, rising)
            done = max(len(window) - overlap, 0)
            yield from window[:done]
            shared, self._start = window[done:], self._start + done
        yield from shared

    def _solved(self, window: list[F]) -> list[Filled[F]]:
        if not self.solver.changes_observed and all(bool(frame.observed.all()) for frame in window):
            return [Filled(frame) for frame in window]
        learnt = probe((frame.thinned(), frame.observed) for frame in window)
        pieces = Pieces(learnt, self.solver, self.plan, MemoryStore(), notes_invention=True)
        pieces.passes.run(window)
        values = list(filled(pieces, window))
        self.converged &= pieces.converged
        for level in pieces.passes.noise_levels():
            frames = range(self._start + level.frames.start, self._start + level.frames.stop)
            self.noise.append(level._replace(frames=frames))
        return values


def _cross_faded(earlier: Filled[F], later: Filled[F], weight: float) -> Filled[F]:
    """Mix what two windows give for one frame; ``weight`` is that of the later."""
    if earlier.values is None or later.values is None:
        return later
    values = blended([earlier.values, later.values], [1 - weight, weight])
    if earlier.outliers is not None and later.outliers is not None:
        later = later._replace(outliers=earlier.outliers | later.outliers)
    return later._replace(values=values)


def restored_frames(
    fields: Sequence[Iterable[Filled[FileFrame]]], solver: Solver, clip: DamagedClip
) -> Iterator[Restored]:
    for number, parts in enumerate(zip(*fields, strict=True), clip.source.start):
        first = parts[0].frame
        frame, missing = first.decoded, missing_pixels(first.mask)
        if frame.withheld is not None:
            missing &= ~frame.withheld
        if all(part.values is None for part in parts):
            yield Restored(frame, missing, frame)
            continue
        written, outliers = missing, None
        if solver.changes_observed:
            protected = clip.protected(number)
            may_change = np.ones_like(missing) if protected is None else ~protected
            if found := [part.outliers for part in parts if part.outliers is not None]:
                outliers = woven(found) & may_change
            written = missing | (may_change if solver.denoises or outliers is None else outliers)
        if not written.any():
            yield Restored(frame, missing, frame, outliers=outliers)
            continue
        pixels = np.array(first.rgb_near(bounds(written, 1, 0, written.shape)), order="C")
        invented = np.zeros_like(missing) if any(p.invented is not None for p in parts) else None
        for field, values, unseen, _ in parts:
            if values is not None:
                kept = solver.kept(field.observed)
                put_missing_values(torch.from_numpy(pixels[field.rows]), kept, values)
            if invented is not None and unseen is not None:
                invented[field.rows] = unseen & missing[field.rows]
        yield Restored(frame, missing, frame.restored(pixels, written), invented, outliers)
