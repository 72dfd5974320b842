"""``qt-rnns1`` and ``qt-rnns2``: Algorithms 2 and 3 of Yang et al., arXiv 2212.08361."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import admm, linalg
from .._base.devices import on_gpu
from .._base.options import Options, option
from ..linalg._quaternion import from_top_rows
from ..linalg._spectral import ROUTES, leading_polar_factor
from ..linalg._transforms import TRANSFORMS, dct_matrix, real_mode_product
from ._base import Choices, Method, Problem, Step, Steps
from ._holdout import withheld_error
from ._loop import CHECK_EVERY, in_rounds, until_settled
from ._slices import SliceThresholding
from ._smooth import CONTEXT_FRAMES, Validation, smooth_fill, validate

# First β times the smooth fill's withheld squared error: from trusting the fill to leaving it.
_BETA_LADDER = (6e-3, 1.2e-3, 2.5e-4, 6e-5)
_SETTLED_SHARE = 0.03  # of the fill's withheld error: a smaller step no longer matters
_SEARCH_ITERATIONS, _SEARCH_SLACK = 40, 1.5  # a trial of β need not settle as far as the solve
_REFERENCE_SIDE = math.sqrt(176 * 144)


@dataclass(frozen=True, kw_only=True)
class QtRnns1Options(Options):
    start: str = option("smooth", "what fills the holes at first", choices=("smooth", "zeros"))
    beta: float | None = option(None, "first β; unset, chosen on withheld pixels", above=0)
    rho: float = option(1.12, "ρ, the growth of β in each iteration", least=1)
    beta_max: float = option(1e7, "the cap on β", above=0)
    sparsity: float | None = option(None, "λ; unset, it follows the frame size", least=0)
    rank: int = option(0, "r, the singular values of each slice that go unpenalised", least=0)
    rounds: int = option(1, "most outer rounds of Algorithm 2", least=1)
    round_tolerance: float = option(1e-3, "ε₀, the relative change that ends the rounds", least=0)
    max_iterations: int = option(200, "most iterations in a round", least=1)
    tolerance: float | None = option(
        None, "the relative change that ends a round; unset, from the withheld error", least=0
    )
    relaxation: float = option(1.6, "ADMM over-relaxation; 1 is the paper's", above=0, most=1.95)
    transform: str | Tensor = option(
        "qdct", "Q₃ along time; from Python also a unitary matrix", choices=TRANSFORMS
    )
    penalty: linalg.Penalty | None = option(None, "a penalty of your own, from Python")
    route: str = option("auto", "how slices are decomposed", choices=ROUTES)


@dataclass(frozen=True, kw_only=True)
class QtRnns2Options(QtRnns1Options):
    epsilon: float | None = option(
        None, "ε in log(σ + ε); unset, it follows the frame size", above=0
    )


@dataclass(frozen=True)
class _Schedule:
    """What the options leave open, settled for one clip."""

    penalty: linalg.Penalty
    sparsity: float
    beta: float
    tolerance: float
    error: float = 0.0  #: the smooth fill's RMS error on withheld pixels, as a modulus

    def thresholding(self, options: QtRnns1Options) -> SliceThresholding:
        return SliceThresholding(
            self.penalty, options.route, self.tolerance, self.error, options.rho
        )


def solve(problem: Problem, options: QtRnns1Options, choices: Choices | None = None) -> Steps:
    """Algorithm 2: fix the leading singular vectors, solve, and repeat."""
    choices = choices or Choices()
    transform = _loop_transform(options.transform, problem.data)
    warm = options.start == "smooth"
    adaptive = options.beta is None or options.tolerance is None
    validation = validate(problem, choices) if warm or adaptive else None
    schedule = _schedule(problem, options, validation, choices)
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

    return in_rounds(one_round, estimate, options.rounds, options.round_tolerance, _as_colour)


def _as_colour(step: Step) -> Step:
    return Step(step.estimate[..., 1:], step.change)


def _algorithm_3(
    problem: Problem,
    estimate: Tensor,
    low_rank: admm._Prox,
    truncation: Tensor | None,
    schedule: _Schedule,
    options: QtRnns1Options,
) -> Iterator[Step]:
    state, beta = admm.start(estimate), min(schedule.beta, options.beta_max)
    missing = (~problem.observed).to(estimate.dtype).mean().clamp(min=1e-9).sqrt()
    while True:
        before = state.h
        state = admm._advance(
            state, *problem, low_rank, beta, schedule.sparsity, truncation, options.relaxation
        )
        yield Step(state.h, _unsettled(state, before, missing))
        beta = min(options.rho * beta, options.beta_max)


def _unsettled(state: admm.State, before: Tensor, missing: Tensor) -> Tensor:
    """For each clip of a batch: how far H moved, or a quarter of the gap between T and H.

    The gap counts too, as H stands still while every singular value is under the threshold.
    """
    size, moved, gap = (
        torch.linalg.vector_norm(x.flatten(-4), dim=-1)
        for x in (state.h, state.h - before, state.t - state.h)
    )
    return (moved / missing).maximum(gap / 4) / size.clamp(min=1e-12)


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


def _schedule(
    problem: Problem, options: QtRnns1Options, validation: Validation | None, choices: Choices
) -> _Schedule:
    size = math.sqrt(problem.data.shape[1] * problem.data.shape[2]) / _REFERENCE_SIDE
    penalty: linalg.Penalty = linalg.Nuclear()
    sparsity = 0.05 / size**0.5
    if isinstance(options, QtRnns2Options):
        penalty, sparsity = linalg.Logarithmic(options.epsilon or size), 0.025 / size**0.75
    schedule = _Schedule(
        options.penalty or penalty,
        sparsity if options.sparsity is None else options.sparsity,
        options.beta or 0.1,
        options.tolerance or 0.0,
    )
    if validation is None:
        return schedule
    schedule = replace(schedule, error=math.sqrt(3 * validation.squared_error))
    if options.tolerance is None:
        power = float(validation.estimate.square().mean())
        error = math.sqrt(validation.squared_error / max(power, 1e-12))
        schedule = replace(schedule, tolerance=max(_SETTLED_SHARE * error, 1e-5))
    if options.beta is None and options.start == "smooth":
        choices.beta_step = choices.beta_step or _best_beta_step(validation, schedule, options)
        schedule = replace(schedule, beta=_first_beta(choices.beta_step, validation))
    return schedule


def _first_beta(step: float, validation: Validation) -> float:
    return step / max(validation.squared_error, 1e-6)


def _best_beta_step(validation: Validation, schedule: _Schedule, options: QtRnns1Options) -> float:
    """Lower β while the model gains on withheld pixels, on the grey clip at a tenth of the cost."""
    best_step, best_error = _BETA_LADDER[0], math.inf
    # The CPU stops at the first step that loses; a GPU takes them all in the launches of one.
    together = len(_BETA_LADDER) if on_gpu(validation.estimate) else 1
    batches = (_BETA_LADDER[i : i + together] for i in range(0, len(_BETA_LADDER), together))
    for step, error in (
        pair for steps in batches for pair in _trials(steps, validation, schedule, options)
    ):
        if error >= best_error:
            break
        best_step, best_error = step, error
        if error > 3 * validation.squared_error:  # already worse than the fill it started from
            break
    return best_step


def _trials(
    steps: Sequence[float], validation: Validation, schedule: _Schedule, options: QtRnns1Options
) -> Iterator[tuple[float, float]]:
    """Each step of the ladder, with the withheld error at which its run settles."""
    # A grey pixel v is a quaternion of modulus √3 v, with the singular values of a real matrix.
    grey = Problem(validation.grey.data * math.sqrt(3), validation.grey.observed)
    reduced, start = grey.without(validation.withheld), validation.estimate * math.sqrt(3)
    along_time, threshold = dct_matrix(len(start), start), schedule.thresholding(options)

    def low_rank(x: Tensor, tau: Tensor | float) -> Tensor:
        slices = threshold(real_mode_product(x, along_time, 1), tau)
        return real_mode_product(slices, along_time.mT, 1)

    betas = torch.stack([start.new_full((1,) * 4, _first_beta(s, validation)) for s in steps])
    state = admm.start(start.repeat(len(steps), 1, 1, 1, 1))
    missing = (~reduced.observed).to(start.dtype).mean().clamp(min=1e-9).sqrt()
    results, settled = state.h, torch.zeros_like(betas, dtype=torch.bool)
    for count in range(1, _SEARCH_ITERATIONS + 1):
        before, betas = state.h, betas.clamp(max=options.beta_max)
        state = admm._advance(
            state, *reduced, low_rank, betas, schedule.sparsity, None, options.relaxation
        )
        betas = betas * options.rho
        if count % CHECK_EVERY == 0:
            results = torch.where(settled, results, state.h)
            change = _unsettled(state, before, missing).view_as(settled)
            settled |= change < _SEARCH_SLACK * schedule.tolerance
            if (count % (2 * CHECK_EVERY) == 0 or not on_gpu(start)) and settled.all():
                break
    for step, result in zip(steps, results, strict=True):
        yield step, float(withheld_error(grey, validation.withheld, result))


def _search(problem: Problem, options: QtRnns1Options) -> list[dict[str, Any]]:
    found = _schedule(problem, options, validate(problem), Choices())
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
