"""The pass that measures the noise of each shot, so that all its pieces remove the same."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from typing import TypeVar

import torch
from torch import Tensor

from ...._base.precision import full_precision
from ...._base.spans import overlapping
from ...._base.streams import Lookahead
from ...._vision.bars import picture_within_bars
from ...._vision.frame import MaskedFrame
from ...._vision.noise import NEGLIGIBLE, NoiseLevel, NoiseModel
from ..._outliers import find_outliers
from ..._passes import Advance, Block, Footage, ShotPass
from ..._problem import Problem
from ..denoising.estimation import measured
from ..schedule import NonlocalOptions

_RUN = 7  # frames in a row that are measured together, which outlast any repeat
_MOST_RUNS = 3  # such runs in a shot
_CROP = 320  # pixels a side of a crop that is measured
_MOST_CROPS = 6  # crops in a shot


T = TypeVar("T")


class ShotNoise(ShotPass):
    def __init__(self, footage: Footage, options: NonlocalOptions) -> None:
        super().__init__(footage, options)
        self._shots = footage.shots if options.noise == "auto" else []

    @staticmethod
    def is_needed_whole(observed: Tensor, options: NonlocalOptions) -> bool:
        return options.noise == "auto"

    def unfinished(self) -> list[int]:
        return [n for n, shot in enumerate(self._shots) if not self.footage.store.has(_name(shot))]

    def run(self, clip: Iterable[MaskedFrame], tasks: list[int], advance: Advance) -> None:
        stream = Lookahead(clip)
        for shot in (self._shots[number] for number in tasks):
            crops = self._crops(stream, shot)
            if self.options.outliers:
                crops = (crop.without(find_outliers(crop)) for crop in crops)
            with full_precision(self.footage.device):
                model = measured(crops)
            self.footage.store.save(_name(shot), [model.packed()])

    def apply(self, block: Block) -> None:
        if self._shots:
            block.noise = self._model_of(block.shot)

    def noise_levels(self) -> tuple[NoiseLevel, ...]:
        to_levels = 255 * self.footage.scale.unit / self.footage.scale.white
        levels = []
        for shot in self._shots:
            luma, chroma = self._model_of(shot).sigmas().tolist()
            is_negligible = max(luma, chroma) < NEGLIGIBLE
            levels.append(NoiseLevel(shot, to_levels * luma, to_levels * chroma, is_negligible))
        return tuple(levels)

    def _model_of(self, shot: range) -> NoiseModel:
        return NoiseModel.unpacked(*self.footage.store.load(_name(shot)))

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
                yield self.footage.problem(video, torch.stack(masks))

    def _boxes(self, frames: Sequence[MaskedFrame]) -> list[tuple[slice, ...]]:
        """Bars are left out: they have no noise, or not the picture's."""
        ends = frames[0], frames[-1]
        known = torch.stack([frame.observed.all(-1) for frame in ends])
        green = torch.stack([frame.pixels[..., 1].float() for frame in ends])
        picture = picture_within_bars(
            green.masked_fill_(~known, 0) / self.footage.scale.unit, known
        )
        sides = (overlapping(span.start, span.stop, _CROP, 0) for span in picture)
        return [tuple(slice(s.start, s.stop) for s in box) for box in product(*sides)]


def _spread(items: Sequence[T], most: int) -> list[T]:
    count = min(most, len(items))
    return [items[(2 * place + 1) * len(items) // (2 * count)] for place in range(count)]


def _name(shot: range) -> str:
    return f"noise-{shot.start:06d}"
