"""Solving one window in overlapping tiles that follow the damage."""

from collections.abc import Callable, Iterator
from itertools import product

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from .._base.arrays import Scale, overlaid
from .._vision.pyramids import pyramid_fill
from .plan import Plan
from .solver import Callback, Record, Result, Solver
from .spans import fade, overlapping

_CONTEXT = 32  # observed pixels kept around the damage
_OVERLAP = 24

Box = tuple[range, range]


def solve_window(
    video: Tensor,
    observed: Tensor,
    scale: Scale,
    solver: Solver,
    plan: Plan,
    callback: Callback | None = None,
    advance: Callable[[float], object] = lambda share: None,
) -> Result:
    """Restore a window, with smaller tiles each time that the device runs out of memory."""
    while True:
        try:
            return _solve_tiles(video, observed, scale, solver, plan.tile, callback, advance)
        except torch.OutOfMemoryError:
            plan = plan.smaller(video.shape)
        torch.cuda.empty_cache()


def cover(observed: Tensor, tile: int) -> list[Box]:
    """Boxes of at most ``tile`` a side that hold all the damage, and context around it."""
    damage = (~observed.all(0).all(-1)).cpu().numpy()
    overlap = min(_OVERLAP, tile // 3)
    near = ndimage.maximum_filter(damage, 2 * _CONTEXT + 1)
    separate = list(
        _tiles(near, ndimage.find_objects(ndimage.label(near)[0]), damage, tile, overlap)
    )
    together = list(_tiles(near, ndimage.find_objects(near.view(np.uint8)), damage, tile, overlap))
    # Each solve has a fixed cost as well, about that of a small tile.
    return min(separate, together, key=lambda boxes: sum(len(r) * len(c) + 48**2 for r, c in boxes))


def crop(x: Tensor, box: Box) -> Tensor:
    rows, columns = box
    return x[:, rows.start : rows.stop, columns.start : columns.stop]


def _tiles(
    near: np.ndarray,
    regions: list[tuple[slice, slice]],
    damage: np.ndarray,
    tile: int,
    overlap: int,
) -> Iterator[Box]:
    for region in regions:
        for box in product(*(overlapping(s.start, s.stop, tile, overlap) for s in region)):
            inside = tuple(slice(span.start, span.stop) for span in box)
            if damage[inside].any():
                (tight,) = ndimage.find_objects(near[inside].view(np.uint8))
                yield box[0][tight[0]], box[1][tight[1]]


def _solve_tiles(
    video: Tensor,
    observed: Tensor,
    scale: Scale,
    solver: Solver,
    tile: int,
    callback: Callback | None,
    advance: Callable[[float], object],
) -> Result:
    boxes, overlap = cover(observed, tile), min(_OVERLAP, tile // 3)
    restored = torch.empty_like(video)
    for frame, source, known in zip(restored, video, observed, strict=True):
        frame.copy_(overlaid(torch.zeros((), device=video.device), source, known))
    total = torch.zeros(1, *video.shape[1:3], 1, device=video.device)
    converged = True
    history: list[Record] = []
    for box in boxes:
        known = crop(observed, box)
        if known.any():
            result = solver.run(crop(video, box), known, scale, callback)
            rows, columns = (
                fade(span, range(size), overlap)
                for span, size in zip(box, video.shape[1:3], strict=True)
            )
            weight = (rows[:, None] * columns)[..., None].to(video.device)
            # A running weighted mean, in place, needs no second copy of the window.
            crop(total, box).add_(weight)
            so_far = crop(restored, box)
            mean = so_far.float().lerp(result.video.float(), weight / crop(total, box))
            so_far.copy_(overlaid(mean, so_far, known))
            converged &= result.converged
            history += result.history
        advance(1 / len(boxes))
    _fill_unreached(restored, observed, total[0] > 0)
    return Result(restored, converged, tuple(history))


def _fill_unreached(restored: Tensor, observed: Tensor, reached: Tensor) -> None:
    """The middle of a hole wider than a tile has no data of its own, and takes its rim's."""
    if (observed.all(0) | reached).all():
        return
    for frame, known in zip(restored, observed, strict=True):
        weights = (known | reached).movedim(-1, 0)[None].float()
        filled = pyramid_fill(frame.movedim(-1, 0).float() * weights, weights)
        frame.copy_(overlaid(filled[0].movedim(0, -1), frame, known | reached))
