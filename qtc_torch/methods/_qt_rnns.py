"""``qt-rnns1`` and ``qt-rnns2``: Algorithms 2 and 3 of Yang et al., arXiv 2212.08361."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import admm, linalg
from ..linalg._quaternion import from_top_rows
from ..linalg._spectral import leading_polar_factor
from ._base import Choices, Method, Problem, Step, Steps
from ._loop import in_rounds, until_settled
from ._rnns_options import QtRnns1Options, QtRnns2Options
from ._rnns_schedule import Schedule, settle, unsettled
from ._smooth import CONTEXT_FRAMES, smooth_fill, validate


def solve(problem: Problem, options: QtRnns1Options, choices: Choices | None = None) -> Steps:
    """Algorithm 2: fix the leading singular vectors, solve, and repeat."""
    choices = choices or Choices()
    transform = _loop_transform(options.transform, problem.data)
    warm = options.start == "smooth"
    adaptive = options.beta is None or options.tolerance is None
    validation = validate(problem, choices) if warm or adaptive else None
    schedule = settle(problem, options, validation, choices)
    filled = smooth_fill(problem, validation.local_weight) if validation and warm else problem.data
    real_part_known = problem.observed.any(-1, keepdim=True)
    observed = torch.cat([real_part_known, problem.observed.expand_as(problem.data)], -1)
    pure, estimate = Problem(pad(problem.data, (1, 0)), observed), pad(filled, (1, 0))

    threshold = schedule.thresholding(options)

    def low_rank(x: Tensor, tau: Tensor | float) -> Tensor:
        slices = linalg.to_transform_domain(x, transform)
        return linalg.from_transform_domain(threshold(slices, tau), transform)

    def one_round(start: Tensor) -> Steps:
        truncation = _truncation(start, transform, options) if options.rank else None
        steps = _algorithm_3(pure, start, low_rank, truncation, schedule, options)
        return until_settled(steps, options.max_iterations, schedule.tolerance)

    def as_colour(step: Step) -> Step:
        colour, share = step.estimate[..., 1:], schedule.model_share
        # The fill and the model err in different ways, so their mean beats both.
        return Step(colour if share == 1 else filled.lerp(colour, share), step.change)

    return in_rounds(one_round, estimate, options.rounds, options.round_tolerance, as_colour)


def _algorithm_3(
    problem: Problem,
    estimate: Tensor,
    low_rank: admm._Prox,
    truncation: Tensor | None,
    schedule: Schedule,
    options: QtRnns1Options,
) -> Iterator[Step]:
    state, beta = admm.start(estimate), min(schedule.beta, options.beta_max)
    missing = (~problem.observed).to(estimate.dtype).mean().clamp(min=1e-9).sqrt()
    while True:
        before = state.h
        state = admm._advance(
            state, *problem, low_rank, beta, schedule.sparsity, truncation, options.relaxation
        )
        yield Step(state.h, unsettled(state, before, missing))
        beta = min(options.rho**schedule.haste * beta, options.beta_max)


def _truncation(estimate: Tensor, transform: str | Tensor, options: QtRnns1Options) -> Tensor:
    """Step 1 of Algorithm 2. Only ``Aᴴ ⋆QT B`` is used, and that needs no vectors picked."""
    slices = linalg.adjoint(linalg.to_transform_domain(estimate, transform))
    top = leading_polar_factor(slices, options.rank, options.route, paired=True)
    return linalg.from_transform_domain(from_top_rows(top), transform)


def _loop_transform(transform: str | Tensor, data: Tensor) -> str | Tensor:
    if isinstance(transform, str):
        return "dct" if transform == "qdct" else transform  # u cancels in the thresholding
    identity = pad(torch.eye(len(data), dtype=data.dtype, device=data.device)[..., None], (0, 3))
    transform = transform.detach().to(data.device)
    matrix = linalg.adjoint(linalg.mode_product(identity, transform, 0))
    if not torch.allclose(matrix.mH @ matrix, linalg.adjoint(identity), atol=1e-3):
        raise ValueError("transform must be unitary, or thresholding is not a proximal step")
    return transform


def _search(problem: Problem, options: QtRnns1Options) -> list[dict[str, Any]]:
    found = settle(problem, options, validate(problem), Choices())
    return [
        *({"beta": found.beta * factor} for factor in (0.3, 3.0)),
        *({"sparsity": found.sparsity * factor} for factor in (0.5, 2.0)),
        {"transform": "dft"},
    ]


def _method(name: str, options: type[QtRnns1Options], **paper: float) -> Method:
    published = {"start": "zeros", "beta": 0.1, "sparsity": 0.05, "relaxation": 1.0}
    unstated = {"rank": 1, "tolerance": 1e-4, "max_iterations": 500}
    return Method(
        name,
        options,
        solve,
        bytes_per_pixel=560,
        sees_gaps=lambda chosen: chosen.start == "smooth",
        presets={"paper": {**published, **unstated, **paper}},
        search=_search,
        chooses=True,
        # From zeros only low rank fills the holes, and that gains from every frame.
        context_frames=lambda chosen: CONTEXT_FRAMES if chosen.start == "smooth" else None,
    )


QT_RNNS1 = _method("qt-rnns1", QtRnns1Options, rho=1.1)
QT_RNNS2 = _method("qt-rnns2", QtRnns2Options, rho=1.01, epsilon=1.0)
