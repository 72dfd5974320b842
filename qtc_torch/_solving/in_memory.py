"""Windows and tiles for a video that is already in memory."""

import torch
from torch import Tensor

from .._base.arrays import put_missing_values
from .frame import MaskedFrame
from .pieces import Pieces
from .plan import Plan
from .probe import probe
from .solver import Callback, Result, Solver
from .stores import MemoryStore


def complete_in_pieces(
    video: Tensor, observed: Tensor, solver: Solver, plan: Plan, callback: Callback
) -> Result:
    clip = list(map(MaskedFrame, video, observed))
    pieces = Pieces(probe(zip(video, observed, strict=True)), solver, plan, MemoryStore(), callback)
    pieces.prepare(clip)
    restored = video.clone(memory_format=torch.contiguous_format)
    for pixels, (frame, values) in zip(restored, pieces.values(clip), strict=True):
        if values is not None:
            put_missing_values(pixels, solver.kept(frame.observed), values)
    return Result(restored, pieces.converged, tuple(pieces.history), noise=pieces.noise.levels())
