"""The pass that measures the noise of each shot, so that all its pieces remove the same.

It takes any patterns out of each window itself, as a tile would be too small to show them.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import product
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ...._base.precision import full_precision
from ...._base.spans import overlapping
from ...._base.streams import Lookahead
from ...._vision.bars import picture_within_bars
from ...._vision.frame import MaskedFrame
from ...._vision.noise import NoiseLevel, NoiseModel, luma_and_chroma
from ...._vision.opponent import as_video
from ...._vision.regions import Region, middle_of
from ..._outliers import find_outliers
from ..._passes import Advance, Block, Footage, ShotPass
from ..._problem import Problem
from ..denoising.course import Course
from ..denoising.estimation import measured
from ..denoising.patterns import Patterns, PatternSurvey
from ..schedule import NonlocalOptions

_RUN = 7  # frames in a row that are measured together, which outlast any repeat
_MOST_RUNS = 3  # such runs in a shot
_CROP = 320  # pixels a side of a crop that is measured
_MOST_CROPS = 6  # crops in a shot
_BRIEF = 10  # frames: a shorter shot has too few to measure two levels
_ONE_LEVEL = 1.25  # the factor in σ within which frames are listed together

_WHOLE = slice(None), slice(None)

T = TypeVar("T")


class _Crop(NamedTuple):
    frames: Problem
    box: Region


class _Findings(NamedTuple):
    model: NoiseModel  #: of what is left without the patterns
    patterns: Patterns | None
    pattern_variances: Tensor  #: ``(3, 1)``

    @classmethod
    def unpacked(cls, parts: Sequence[Tensor]) -> "_Findings":
        model, *rest = parts
        if not rest:
            return cls(NoiseModel.unpacked(model), None, model.new_zeros(3, 1))
        return cls(NoiseModel.unpacked(model), Patterns(*rest[1:]), rest[0])

    def packed(self) -> list[Tensor]:
        rest = [self.pattern_variances, *self.patterns] if self.patterns else []
        return [self.model.packed(), *rest]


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
            with full_precision(self.footage.device):
                findings = self._measure(stream, shot, advance)
            self.footage.store.save(_name(shot), findings.packed())

    def apply(self, block: Block) -> None:
        if not self._shots:
            return
        model, patterns, _ = self._findings(block.shot)
        first = block.frames.start - block.shot.start
        block.noise = model.during(slice(first, first + len(block.frames)))
        if patterns:
            with full_precision(self.footage.device):
                self._remove(patterns, block)

    def noise_levels(self) -> tuple[NoiseLevel, ...]:
        to_levels = 255 * self.footage.scale.unit / self.footage.scale.white
        levels = []
        for shot in self._shots:
            model, patterns, more = self._findings(shot)
            variances = model.variances().expand(3, len(shot))
            sigmas = luma_and_chroma(variances + more).numpy()
            is_left = model.is_negligible().expand(len(shot)).numpy() & (not patterns)
            for part in _stretches(variances.sum(0).sqrt().numpy(), is_left):
                luma, chroma = (to_levels * np.median(sigmas[:, part], 1)).tolist()
                levels.append(NoiseLevel(shot[part], luma, chroma, bool(is_left[part.start])))
        return tuple(levels)

    def _findings(self, shot: range) -> _Findings:
        """Load them. What a store gives is on the host."""
        return _Findings.unpacked(self.footage.store.load(_name(shot)))

    def _measure(self, stream: Lookahead[MaskedFrame], shot: range, advance: Advance) -> _Findings:
        """Read a shot once. Its level is followed in one place, and the rest is sampled."""
        longest = _RUN if len(shot) >= 2 * _RUN else len(shot)
        sampled = _spread(overlapping(shot.start, shot.stop, longest, 0), _MOST_RUNS)
        followed = overlapping(shot.start, shot.stop, _RUN, 1) if len(shot) >= _BRIEF else []
        survey, course, crops, watched = PatternSurvey(), Course(len(shot)), [], None
        for run in sorted({*sampled, *followed}, key=lambda run: (run.start, run.stop)):
            stream.release(run.start)
            frames = stream.read(run)
            if run in sampled:
                picture = self._picture(frames)
                survey.add((self._cropped([frame]) for frame in frames), picture)
                for box in _share_of_boxes(picture, sampled.index(run), len(sampled)):
                    crops.append(_Crop(self._cropped(frames, box), box))
            if run in followed:
                watched = watched or middle_of(self._picture(frames), _CROP)
                course.add(run.start - shot.start, self._cropped(frames, watched))
            advance(run.start)
        patterns = survey.patterns()

        def bare(frames: Problem, box: Region) -> Problem:
            if self.options.outliers:
                frames = frames.without(find_outliers(frames))
            if patterns:
                shown = as_video(patterns.within(box).shown_by(frames))
                frames = frames._replace(data=frames.data - shown * frames.observed)
            return frames

        changing = course.model(partial(bare, box=watched)) if watched else None
        model = changing or measured([bare(*one) for one in crops])
        if not patterns:
            return _Findings.unpacked([model.packed()])
        shown = patterns.within(crops[0].box).shown_by(crops[0].frames)
        return _Findings(model, patterns, shown.square().mean((1, 2, 3))[:, None])

    def _remove(self, patterns: Patterns, block: Block) -> None:
        strengths = self.options.noise_strength, *[self.options.chroma_strength] * 2
        for video, observed in zip(block.video.split(1), block.observed.split(1), strict=True):
            frame = self.footage.problem(video, observed)
            planes = zip(patterns.shown_by(frame), strengths, strict=True)
            change = as_video(torch.stack([min(share, 1) * plane for plane, share in planes]))
            video.copy_(self.footage.scale.restored(frame.data - change, video, ~observed))

    def _cropped(self, frames: Sequence[MaskedFrame], box: Region = _WHOLE) -> Problem:
        video = torch.stack([frame.pixels[box] for frame in frames])
        masks = torch.broadcast_tensors(*(frame.observed[box] for frame in frames))
        return self.footage.problem(video, torch.stack(masks))

    def _picture(self, frames: Sequence[MaskedFrame]) -> Region:
        """Leave out any bars: they have no noise, or not the picture's."""
        ends = frames[0], frames[-1]
        known = torch.stack([frame.observed.all(-1) for frame in ends])
        green = torch.stack([frame.pixels[..., 1].float() for frame in ends])
        return picture_within_bars(green.masked_fill_(~known, 0) / self.footage.scale.unit, known)


def _share_of_boxes(picture: Region, turn: int, runs: int) -> list[Region]:
    """Give one run's crops. All are spread over the picture, and few enough for any memory."""
    sides = (overlapping(span.start, span.stop, _CROP, 0) for span in picture)
    boxes = [(slice(y.start, y.stop), slice(x.start, x.stop)) for y, x in product(*sides)]
    return _spread(boxes, _MOST_CROPS)[turn % len(boxes) :: min(runs, len(boxes))]


def _stretches(sigmas: np.ndarray, is_left: np.ndarray) -> Iterator[slice]:
    """Split a shot wherever its noise has changed enough to be listed again."""
    start = 0
    for frame, sigma in enumerate(sigmas):
        ratio = max(sigma / sigmas[start], sigmas[start] / sigma)
        if ratio > _ONE_LEVEL or is_left[frame] != is_left[start]:
            yield slice(start, frame)
            start = frame
    yield slice(start, len(sigmas))


def _spread(items: Sequence[T], most: int) -> list[T]:
    count = min(most, len(items))
    return [items[(2 * place + 1) * len(items) // (2 * count)] for place in range(count)]


def _name(shot: range) -> str:
    return f"noise-{shot.start:06d}"
