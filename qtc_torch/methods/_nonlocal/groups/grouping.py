"""Low rank in groups of patches along the motion."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ...._vision.morphology import always
from ...._vision.motion import Motion
from ...._vision.visibility import unseen
from ..._base import Choices, Step, Steps
from ..._loop import relative
from ..._problem import Problem
from ..._smooth import smooth_fill, validate
from ..borrowing.propagation import propagate
from ..schedule import EFFORTS, SIDE, NonlocalOptions, plan
from ..synthesis.edges import continue_edges
from .holes import describe
from .refiner import Refiner

SMALLEST = 2 * SIDE  # holds a patch and the widest search around it
_WORTH_IT = 0.25  # tuned: the groups that follow mend a wrong edge better than a missing one
_TRIAL_SHIFTS = ((-11, 3), (11, -3))  # tuned: clear of a line of text, and still beside it


def solve_in_groups(
    problem: Problem,
    options: NonlocalOptions,
    choices: Choices | None = None,
    notes_invention: bool = False,
    *,
    warm: bool = True,
    follow_motion: bool = True,
    quaternion: bool = False,
) -> Steps:
    """Run a planned number of rounds. The keywords are there for the ablation."""
    length, height, width, _ = problem.data.shape
    follow_motion &= length > 1
    validation = validate(problem, choices)
    estimate = (
        smooth_fill(problem, validation.local_weight) if warm else problem.project(problem.mean())
    )
    if min(height, width) < SMALLEST:
        problem, estimate = enlarged(problem, estimate)
    holes = describe(problem.observed, estimate)
    if warm and holes.solid and holes.fixed:
        estimate = _with_edges(estimate, always(~problem.observed).all(-1))
    flows = invented = None
    if holes.solid:
        motion = Motion(estimate, holes.reliable[:, 0])
        if follow_motion:
            # A sparse clip's smooth fill is too rough for its flow to serve the later rounds.
            flows, reach = None if holes.is_sparse else motion.fine, EFFORTS[options.effort].reach
            estimate = propagate(
                problem, estimate, holes.reliable, motion, reach, validation.squared_error
            )
        if notes_invention:
            invented = unseen(problem.observed[..., 0], motion)[:, :height, :width]
    refiner = Refiner(problem, estimate, holes.reliable, follow_motion, quaternion, flows)
    for turn, settings in enumerate(plan(options.effort, length, holes, validation.time_weight)):
        before, estimate = estimate, refiner.advance(turn, settings)
        yield Step(
            estimate[:, :height, :width], relative(estimate, estimate - before), invented=invented
        )
    return True


def polish(problem: Problem, start: Tensor, options: NonlocalOptions) -> Iterator[Step]:
    """Run the groups' rounds on wide holes that other frames have already filled."""
    holes = describe(problem.observed, start)._replace(sparseness=0.0, fixed=False)
    refiner = Refiner(
        problem, start, holes.reliable, follow_motion=len(start) > 1, quaternion=False
    )
    rounds = plan(options.effort, len(start), holes, float(problem.stillness()))
    for turn, settings in enumerate(rounds):
        before, start = start, refiner.advance(turn, settings)
        yield Step(start, relative(start, start - before))


def _with_edges(smooth: Tensor, hidden: Tensor) -> Tensor:
    """Edges carried through the ``hidden`` pixels, if that helps beside them.

    The hole's shape is moved onto known pixels of one frame, and both fills are tried there. The
    edges are used if they have a fair share in the blend that fits best, by least squares.
    """
    middle = smooth[len(smooth) // 2].expand(len(_TRIAL_SHIFTS), -1, -1, -1)
    withheld = torch.stack([hidden.roll(shift, (0, 1)) for shift in _TRIAL_SHIFTS])[..., None]
    plain = smooth_fill(Problem(middle * ~withheld, ~withheld), 0.0)
    # The trials ride along as more frames, at no more launches.
    frames = torch.cat([smooth, plain]).movedim(-1, 1).contiguous()
    free = torch.cat([hidden.expand(len(smooth), -1, -1), withheld[..., 0]])[:, None]
    diffused, tried = continue_edges(frames, free).movedim(1, -1).split([len(smooth), len(plain)])
    change = (tried - plain) * ~hidden[..., None]
    share = (change * (middle - plain)).sum() / (change.square().sum() + 1e-12)
    return torch.where(share > _WORTH_IT, diffused, smooth)


def enlarged(problem: Problem, estimate: Tensor) -> tuple[Problem, Tensor]:
    """Repeat the last row and column of a frame that is too small to search."""
    if min(estimate.shape[1:3]) >= SMALLEST:
        return problem, estimate
    parts = [*problem, estimate]
    for axis in (1, 2):
        size = estimate.shape[axis]
        index = torch.arange(max(size, SMALLEST), device=estimate.device).clamp(max=size - 1)
        parts = [part.index_select(axis, index) for part in parts]
    return Problem(*parts[:2]), parts[2]
