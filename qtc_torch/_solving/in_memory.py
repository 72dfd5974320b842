"""Solving a video that is already in memory: whole, or in windows and tiles."""

from functools import partial

import torch
from torch import Tensor

from .._base.arrays import Scale, put_missing_values
from .._base.stores import MemoryStore
from .._vision.cuts import CutDetector
from .._vision.frame import MaskedFrame
from .._vision.probe import probe, probe_whole
from ..methods._passes import Footage
from .pieces import Pieces
from .plan import Plan
from .remembering import Remembered
from .shot_passes import ShotPasses
from .solver import Callback, Result, Solver


def complete_whole(
    video: Tensor, observed: Tensor, scale: Scale, solver: Solver, callback: Callback
) -> Result:
    options = solver.options
    needed = [kind for kind in solver.method.shot_passes if kind.is_needed_whole(observed, options)]
    if not needed:
        return solver.run(video, observed, scale, callback)
    video, observed = (x.clone(memory_format=torch.contiguous_format) for x in (video, observed))
    cuts = CutDetector()
    cuts.add(video, observed)
    shots, sizes = cuts.shots(), (len(video), video.numel() // 3)
    spans = [(shot, shot) for shot in shots]
    survey = partial(probe_whole, video, observed, scale, cuts)
    footage = Footage(scale, survey, spans, *sizes, MemoryStore(), solver.device, solver.dtype)
    passes = ShotPasses([kind(footage, options) for kind in needed])
    passes.run(list(map(MaskedFrame, video, observed)))
    results = []
    for shot in shots:
        frames = slice(shot.start, shot.stop)
        block = passes.applied(shot, shot, video[frames], observed[frames])
        remembered = Remembered(noise=block.noise)
        results.append(solver.run(block.video, block.observed, scale, callback, remembered))
    history = tuple(record for result in results for record in result.history)
    restored, converged = (
        torch.cat([one.video for one in results]),
        all(one.converged for one in results),
    )
    outliers = torch.cat([one.outliers for one in results]) if solver.finds_outliers else None
    return Result(restored, converged, history, noise=passes.noise_levels(), outliers=outliers)


def complete_in_pieces(
    video: Tensor, observed: Tensor, solver: Solver, plan: Plan, callback: Callback
) -> Result:
    if solver.starts_from_an_array:
        raise ValueError(
            "an array as start needs the clip to be solved whole: leave out tile and window, "
            "or raise max_memory"
        )
    clip = list(map(MaskedFrame, video, observed))
    pieces = Pieces(probe(zip(video, observed, strict=True)), solver, plan, MemoryStore(), callback)
    pieces.passes.run(clip)
    restored = video.clone(memory_format=torch.contiguous_format)
    masks = []
    for pixels, (frame, values, _, mask) in zip(restored, pieces.values(clip), strict=True):
        if values is not None:
            put_missing_values(pixels, solver.kept(frame.observed), values)
        if mask is not None:
            masks.append(torch.from_numpy(mask))
    outliers, noise = torch.stack(masks) if masks else None, pieces.passes.noise_levels()
    return Result(restored, pieces.converged, tuple(pieces.history), noise=noise, outliers=outliers)
