"""Windows and tiles for a video that is already in memory."""

import torch
from torch import Tensor

from .._base.arrays import Scale
from .._vision.shots import ShotFinder
from .plan import Plan
from .solver import Callback, Record, Result, Solver
from .tiles import solve_window
from .windows import Blender, lay_out, missing_values


def complete_in_pieces(
    video: Tensor, observed: Tensor, scale: Scale, solver: Solver, plan: Plan, callback: Callback
) -> Result:
    finder = ShotFinder()
    for frame, known in zip(video, observed, strict=True):
        finder.add(frame, known)
    windows = lay_out(finder, plan.window)
    converged = True
    history: list[Record] = []

    def values_of(number: int) -> list[Tensor]:
        nonlocal converged
        span = slice(windows[number].frames.start, windows[number].frames.stop)
        result = solve_window(video[span], observed[span], scale, solver, plan, callback)
        converged &= result.converged
        history.extend(result.history)
        return missing_values(result.video, observed[span])

    blender, restored = Blender(windows, values_of), torch.empty_like(video)
    for index in range(len(video)):
        restored[index] = blender.restore(video[index], observed[index])
    return Result(restored, converged, tuple(history))
