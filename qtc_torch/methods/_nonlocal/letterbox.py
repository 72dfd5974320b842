"""A hole across a letterbox bar: the bar is filled flat, and the picture as if it ended there."""

import torch
from torch import Tensor

from ..._vision.bars import picture_within_bars
from ..._vision.regions import Region
from .._problem import Problem
from .groups.grouping import SMALLEST

_FRAMES = 4  # that a bar is looked for in


def picture_of(problem: Problem) -> Region:
    """All of the frame, unless it has bars and enough beside them to fill from."""
    data, observed = (part[:: -(-len(part) // _FRAMES)] for part in problem)
    known = observed.all(-1)
    rows, columns = picture_within_bars(data.mean(-1), known)
    if (
        min(rows.stop - rows.start, columns.stop - columns.start) >= SMALLEST
        and (known[:, rows, columns].flatten(1).any(1) == known.flatten(1).any(1)).all()
    ):
        return rows, columns
    return slice(0, known.shape[1]), slice(0, known.shape[2])


def cropped(problem: Problem, picture: Region) -> Problem:
    return Problem(*(part[:, picture[0], picture[1]].contiguous() for part in problem))


def with_flat_bars(problem: Problem, picture: Region) -> Tensor:
    """Its data, with each missing pixel of a bar taken from the rest of its line."""
    video = problem.data.clone()
    for axis, span in zip((1, 2), picture, strict=True):
        size, along = video.shape[axis], 3 - axis
        for start, stop in ((0, span.start), (span.stop, size)):
            data, known = (part.narrow(axis, start, stop - start) for part in problem)
            sums, counts = data.sum(along, keepdim=True), known.sum(along, keepdim=True)
            usual = sums.sum(0, keepdim=True) / counts.sum(0, keepdim=True).clamp(min=1)
            tones = torch.where(counts > 0, sums / counts.clamp(min=1), usual)
            video.narrow(axis, start, stop - start).copy_(torch.where(known, data, tones))
    return video
