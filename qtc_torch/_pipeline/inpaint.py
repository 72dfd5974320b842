"""The inpainting stage on streams: solving windows as frames arrive, and putting values back."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._base.arrays import put_missing_values
from .._io.frames import Frame
from .._io.marks import DamagedClip
from .._solving.frame import MaskedFrame
from .._solving.pieces import Pieces
from .._solving.plan import Plan
from .._solving.probe import probe
from .._solving.solver import NoiseLevel, Solver
from .._solving.spans import fade
from .._solving.stores import MemoryStore
from .._solving.windows import blended, overlap_of
from .._vision.regions import bounds
from .fields import FileFrame, missing_pixels

F = TypeVar("F", bound=MaskedFrame)


class Restored(NamedTuple):
    before: Frame
    missing: np.ndarray  #: ``(H, W)``
    after: Frame


class StreamedFill:
    """For a stream whose length is not known."""

    def __init__(self, solver: Solver, plan: Plan) -> None:
        self.solver, self.plan, self.converged = solver, plan, True
        self.noise: list[NoiseLevel] = []  #: of each window
        self._start = 0

    def values(self, clip: Iterable[F]) -> Iterator[tuple[F, Tensor | None]]:
        """Each frame with its missing values, as `Pieces.values` gives them for a file."""
        frames, overlap = iter(clip), overlap_of(self.plan.window)
        rising = fade(range(1, overlap + 1), range(overlap + 1), overlap).tolist()
        shared: list[tuple[F, Tensor | None]] = []
        while fresh := list(islice(frames, self.plan.window - len(shared))):
            window = [frame for frame, _ in shared] + fresh
            values = self._solved(window)
            for place, ((_, earlier), weight) in enumerate(zip(shared, rising, strict=False)):
                if earlier is not None and (later := values[place]) is not None:
                    values[place] = blended([earlier, later], [1 - weight, weight])
            pairs, done = list(zip(window, values, strict=True)), max(len(window) - overlap, 0)
            yield from pairs[:done]
            shared, self._start = pairs[done:], self._start + done
        yield from shared

    def _solved(self, window: list[F]) -> list[Tensor | None]:
        if not self.solver.denoises and all(bool(frame.observed.all()) for frame in window):
            return [None] * len(window)
        learnt = probe((frame.thinned(), frame.observed) for frame in window)
        pieces = Pieces(learnt, self.solver, self.plan, MemoryStore())
        pieces.prepare(window)
        values = [values for _, values in pieces.values(window)]
        self.converged &= pieces.converged
        for level in pieces.noise.levels():
            frames = range(self._start + level.frames.start, self._start + level.frames.stop)
            self.noise.append(level._replace(frames=frames))
        return values


def restored_frames(
    fields: Sequence[Iterable[tuple[FileFrame, Tensor | None]]], solver: Solver, clip: DamagedClip
) -> Iterator[Restored]:
    """From each field's frames and their missing values."""
    for number, pairs in enumerate(zip(*fields, strict=True), clip.source.start):
        first = pairs[0][0]
        frame, missing = first.decoded, missing_pixels(first.mask)
        if all(values is None for _, values in pairs):
            yield Restored(frame, missing, frame)
            continue
        written = missing_pixels(solver.kept(torch.from_numpy(first.mask)).numpy())
        pixels = np.array(first.rgb_near(bounds(written, 1, 0, written.shape)), order="C")
        for field, values in pairs:
            if values is not None:
                kept = solver.kept(field.observed)
                put_missing_values(torch.from_numpy(pixels[field.rows]), kept, values)
        if solver.denoises and (protected := clip.protected(number)) is not None:
            written = missing | ~protected
        yield Restored(frame, missing, frame.restored(pixels, written))
