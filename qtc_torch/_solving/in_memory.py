"""Windows and tiles for a video that is already in memory."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._base.arrays import put_missing_values
from .._vision.regions import Region
from .pieces import Pieces
from .plan import Plan
from .probe import probe
from .solver import Callback, Result, Solver
from .stores import MemoryStore


class Frame(NamedTuple):
    pixels: Tensor
    observed: Tensor

    def pixels_near(self, region: Region) -> Tensor:
        return self.pixels

    def thinned(self) -> Tensor:
        return self.pixels


def complete_in_pieces(
    video: Tensor, observed: Tensor, solver: Solver, plan: Plan, callback: Callback
) -> Result:
    clip = list(map(Frame, video, observed))
    pieces = Pieces(probe(clip), solver, plan, MemoryStore(), callback)
    pieces.prepare(clip)
    restored = video.clone(memory_format=torch.contiguous_format)
    for frame, (picture, values) in zip(restored, pieces.values(clip), strict=True):
        if values is not None:
            put_missing_values(frame, solver.kept(picture.observed), values)
    return Result(restored, pieces.converged, tuple(pieces.history))
