"""Measuring each shot's noise once, so that all its windows and tiles remove the same."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from typing import TypeVar

import numpy as np
import torch

from .._base.arrays import Scale
from .._base.precision import full_precision
from .._vision.bars import picture_within_bars
from .._vision.noise import NEGLIGIBLE, NoiseModel
from ..methods._base import Problem
from .frame import MaskedFrame
from .lookahead import Lookahead
from .solver import NoiseLevel, Solver
from .spans import overlapping
from .stores import Store

_RUN, _MOST_RUNS = 7, 3  # frames in a row, which outlast any repeat; such runs in a shot
_CROP, _MOST_CROPS = 320, 6  # pixels a side; crops in a shot


T = TypeVar("T")


class ShotNoise:
    def __init__(self, shots: list[range], scale: Scale, solver: Solver, store: Store) -> None:
        self.scale, self.solver, self.store = scale, solver, store
        self._measure = solver.method.noise_meter(solver.options)
        self.shots = shots if self._measure else []

    def measure(self, clip: Iterable[MaskedFrame]) -> None:
        """The clip is read only if a shot is not in the store yet."""
        stream = Lookahead(clip)
        for shot in self.shots:
            if self._measure and not self.store.has(_name(shot)):
                with full_precision(self.solver.device):
                    model = self._measure(self._crops(stream, shot))
                self.store.save(_name(shot), [model.packed()])

    def of(self, shot: range) -> NoiseModel | None:
        return NoiseModel.unpacked(*self.store.load(_name(shot))) if self.shots else None

    def levels(self) -> tuple[NoiseLevel, ...]:
        to_levels = 255 * self.scale.unit / self.scale.white
        levels = []
        for shot in self.shots:
            luma, chroma = NoiseModel.unpacked(*self.store.load(_name(shot))).sigmas().tolist()
            is_negligible = max(luma, chroma) < NEGLIGIBLE
            levels.append(NoiseLevel(shot, to_levels * luma, to_levels * chroma, is_negligible))
        return tuple(levels)

    def _crops(self, stream: Lookahead[MaskedFrame], shot: range) -> Iterator[Problem]:
        """Spread over the shot and over the picture, and few enough for any memory."""
        longest = _RUN if len(shot) >= 2 * _RUN else len(shot)
        runs = _spread(overlapping(shot.start, shot.stop, longest, 0), _MOST_RUNS)
        for turn, run in enumerate(runs):
            stream.release(run.start)
            frames = stream.read(run)
            boxes = self._boxes(frames)
            for box in _spread(boxes, _MOST_CROPS)[turn % len(boxes) :: min(len(runs), len(boxes))]:
                video = torch.stack([frame.pixels[box] for frame in frames])
                masks = torch.broadcast_tensors(*(frame.observed[box] for frame in frames))
                yield self.solver.problem(video, torch.stack(masks), self.scale)

    def _boxes(self, frames: Sequence[MaskedFrame]) -> list[tuple[slice, ...]]:
        """Bars are left out: they have no noise, or not the picture's."""
        ends = frames[0], frames[-1]
        known = torch.stack([frame.observed.all(-1) for frame in ends])
        green = torch.stack([frame.pixels[..., 1].float() for frame in ends])
        picture = picture_within_bars(green.masked_fill_(~known, 0) / self.scale.unit, known)
        sides = (overlapping(span.start, span.stop, _CROP, 0) for span in picture)
        return [tuple(slice(s.start, s.stop) for s in box) for box in product(*sides)]


def summary(levels: Sequence[NoiseLevel]) -> str:
    """One line, however many shots there are."""

    def extent(values: Iterable[float]) -> str:
        ends = dict.fromkeys(f"{value:.1f}" for value in np.percentile(list(values), (0, 100)))
        return " to ".join(ends)

    luma, chroma = extent(one.luma for one in levels), extent(one.chroma for one in levels)
    line, quiet = f"noise: luma σ {luma}, chroma σ {chroma}", sum(one.negligible for one in levels)
    if quiet == len(levels):
        return f"{line}; that is next to none, so none is removed"
    return f"{line}; next to none in {quiet} of {len(levels)} shots" if quiet else line


def _spread(items: Sequence[T], most: int) -> list[T]:
    count = min(most, len(items))
    return [items[(2 * place + 1) * len(items) // (2 * count)] for place in range(count)]


def _name(shot: range) -> str:
    return f"noise-{shot.start:06d}"
