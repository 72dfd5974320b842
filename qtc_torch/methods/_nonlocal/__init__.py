"""``qt-nonlocal``, this project's own method: low rank in groups of patches that follow motion."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._base.options import Options, option
from ..._vision import motion
from .._base import Method, Problem, Step, Steps
from .._loop import relative
from .._smooth import rehearse, smooth_fill
from .edges import continue_edges
from .holes import describe
from .propagation import propagate
from .refiner import Refiner
from .schedule import EFFORTS, SIDE, plan

_SMALLEST = 2 * SIDE  # holds a patch and the widest search around it


@dataclass(frozen=True, kw_only=True)
class NonlocalOptions(Options):
    effort: str = option("default", "time against quality", choices=tuple(EFFORTS))


def solve(
    problem: Problem,
    options: NonlocalOptions,
    *,
    warm: bool = True,
    follow_motion: bool = True,
    quaternion: bool = False,
) -> Steps:
    """Run a planned number of rounds. The keywords are there for the ablation."""
    length, height, width, _ = problem.data.shape
    follow_motion &= length > 1
    rehearsal = rehearse(problem)
    estimate = (
        smooth_fill(problem, rehearsal.local_weight) if warm else problem.project(problem.mean())
    )
    if min(height, width) < _SMALLEST:
        problem, estimate = _enlarged(problem, estimate)
    holes = describe(problem.observed, estimate)
    if warm and holes.solid and holes.fixed:
        estimate = continue_edges(estimate, ~problem.observed.any(0).any(-1))
    if follow_motion and holes.solid:
        moves = motion.estimate(estimate.mean(-1)[:, None], holes.trusted, both_ways=True)
        reach = EFFORTS[options.effort].reach
        estimate = propagate(
            problem, estimate, holes.trusted, moves, reach, rehearsal.squared_error
        )
    refiner = Refiner(problem, estimate, holes.trusted, follow_motion, quaternion)
    for turn, settings in enumerate(plan(options.effort, length, holes, rehearsal.time_weight)):
        before, estimate = estimate, refiner.advance(turn, settings)
        yield Step(estimate[:, :height, :width], relative(estimate, estimate - before))
    return True


def _enlarged(problem: Problem, estimate: Tensor) -> tuple[Problem, Tensor]:
    """Repeat the last row and column of a frame that is too small to search."""
    parts = [*problem, estimate]
    for axis in (1, 2):
        size = estimate.shape[axis]
        index = torch.arange(max(size, _SMALLEST), device=estimate.device).clamp(max=size - 1)
        parts = [part.index_select(axis, index) for part in parts]
    return Problem(*parts[:2]), parts[2]


def _search(problem: Problem, options: NonlocalOptions) -> list[dict[str, Any]]:
    return [{"effort": effort} for effort in EFFORTS if effort != options.effort]


QT_NONLOCAL = Method(
    "qt-nonlocal", NonlocalOptions, solve, 420, lambda options: True, search=_search
)
