"""What the options of QT-RNNS leave open, settled for one clip on withheld pixels."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .. import admm, linalg
from .._base.devices import on_gpu
from ..linalg._transforms import dct_matrix, real_mode_product
from ._base import Choices, Problem
from ._holdout import is_pixelwise
from ._loop import CHECK_EVERY
from ._rnns_options import QtRnns1Options, QtRnns2Options
from ._slices import SliceThresholding
from ._smooth import Validation


class _Rung(NamedTuple):
    beta: float  #: the first β, times the smooth fill's withheld squared error
    sparser: bool  #: whether the logarithm takes a greater λ, in frames under 352×288
    haste: float = 1.0  #: the power of ρ by which β grows; lingering low loses the fill's detail


# From trusting the fill to leaving it. Tuned on the paper's clips and on seven other scenes.
_LADDER = (
    _Rung(6e-3, False),
    _Rung(1.2e-3, False),
    _Rung(2.5e-4, True, haste=1.5),
    _Rung(6e-5, True, haste=1.5),
)
_FALLS_SHORT = 1.25  # a lower β is tried only if the first step should have been this much longer
_GAIN_OF_COLOUR = 0.5  # the model makes use of colour, which the grey trial lacks
_CREDIT_FOR_COLOUR = 0.02  # of a trial's error, for the part of its step that grey cannot use
_CLEAR_GAIN = 0.995  # of the withheld error; a smaller gain does not pay for dear iterations
_CHEAP_SIZE = 1.5  # of the reference side. An iteration costs the cube of that
_SETTLED_SHARE = 0.03  # of the fill's withheld error: a smaller step no longer matters
_SEARCH_ITERATIONS, _SEARCH_SLACK = 40, 1.5  # a trial of β need not settle as far as the solve
_REFERENCE_SIDE = math.sqrt(176 * 144)


@dataclass(frozen=True)
class Schedule:
    penalty: linalg.Penalty
    sparsity: float
    beta: float
    tolerance: float
    error: float = 0.0  #: the smooth fill's RMS error on withheld pixels, as a modulus
    model_share: float = 1.0  #: of the result; the smooth fill has the rest
    haste: float = 1.0  #: β grows by ρ to this power

    def thresholding(self, options: QtRnns1Options) -> SliceThresholding:
        return SliceThresholding(
            self.penalty, options.route, self.tolerance, self.error, options.rho
        )


class _Trial(NamedTuple):
    share: float  #: of the step from the fill to the model, that fits the withheld pixels best
    error: float  #: squared, with that share held between 0 and 1

    def beats(self, other: "_Trial", hopeful: bool) -> bool:
        if hopeful:
            return self.error_in_colour < other.error_in_colour
        return self.error < _CLEAR_GAIN * other.error

    @property
    def error_in_colour(self) -> float:
        """A step that overshoots in grey is partly noise, which three channels average out."""
        return self.error * (1 - _CREDIT_FOR_COLOUR * (1 - min(max(self.share, 0), 1)))


def settle(
    problem: Problem, options: QtRnns1Options, validation: Validation | None, choices: Choices
) -> Schedule:
    size = math.sqrt(problem.data.shape[1] * problem.data.shape[2]) / _REFERENCE_SIDE
    penalty: linalg.Penalty = linalg.Nuclear()
    sparsity = 0.05 / size**0.5
    if isinstance(options, QtRnns2Options):
        penalty, sparsity = linalg.Logarithmic(options.epsilon or size), 0.025 / size**0.75
    schedule = Schedule(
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
    if options.beta is not None or options.start != "smooth":
        return schedule
    ladder = _ladder(schedule, validation, options, size)
    if choices.rung is None:
        # A doubtful gain is worth trying where that is cheap, and low rank can see every hole.
        hopeful = size < _CHEAP_SIZE and is_pixelwise(problem.observed)
        choices.rung = _best_rung(validation, ladder, options, hopeful)
    rung, share = choices.rung
    return replace(ladder[rung], model_share=share + _GAIN_OF_COLOUR * (1 - share))


def unsettled(state: admm.State, before: Tensor, missing: Tensor) -> Tensor:
    """For each clip of a batch: how far H moved, or a quarter of the gap between T and H.

    The gap counts too, as H stands still while every singular value is under the threshold.
    """
    size, moved, gap = (
        torch.linalg.vector_norm(x.flatten(-4), dim=-1)
        for x in (state.h, state.h - before, state.t - state.h)
    )
    return (moved / missing).maximum(gap / 4) / size.clamp(min=1e-12)


def _ladder(
    schedule: Schedule, validation: Validation, options: QtRnns1Options, size: float
) -> list[Schedule]:
    is_free = isinstance(options, QtRnns2Options) and options.sparsity is None
    greater = schedule.sparsity * (min(max(2 / size, 1), 2) if is_free else 1)
    return [
        replace(
            schedule,
            beta=rung.beta / max(validation.squared_error, 1e-6),
            sparsity=greater if rung.sparser else schedule.sparsity,
            haste=rung.haste,
        )
        for rung in _LADDER
    ]


def _best_rung(
    validation: Validation, ladder: Sequence[Schedule], options: QtRnns1Options, hopeful: bool
) -> tuple[int, float]:
    """Lower β while the model gains on withheld pixels, on the grey clip at a tenth of the cost.

    Gives the rung, and the model's share of the result there.
    """
    # The CPU stops at the first rung that loses; a GPU takes them all in the launches of one.
    together = len(ladder) if on_gpu(validation.estimate) else 1
    batches = (ladder[i : i + together] for i in range(0, len(ladder), together))
    trials = (trial for batch in batches for trial in _trials(batch, validation, options))
    rung, best = 0, next(trials)
    for trial in trials if best.share > _FALLS_SHORT else ():
        if not trial.beats(best, hopeful):
            break
        rung, best = rung + 1, trial
    return rung, min(max(best.share, 0), 1)


def _trials(
    schedules: Sequence[Schedule], validation: Validation, options: QtRnns1Options
) -> Iterator[_Trial]:
    """They differ only in β, its growth and λ, and each runs until it settles."""
    # A grey pixel v is a quaternion of modulus √3 v, with the singular values of a real matrix.
    grey = Problem(validation.grey.data * math.sqrt(3), validation.grey.observed)
    reduced, start = grey.without(validation.withheld), validation.estimate * math.sqrt(3)
    along_time, threshold = dct_matrix(len(start), start), schedules[0].thresholding(options)

    def low_rank(x: Tensor, tau: Tensor | float) -> Tensor:
        slices = threshold(real_mode_product(x, along_time, 1), tau)
        return real_mode_product(slices, along_time.mT, 1)

    def batched(values: Iterable[float]) -> Tensor:
        return torch.stack([start.new_full((1,) * 4, value) for value in values])

    betas = batched(one.beta for one in schedules)
    growths = batched(options.rho**one.haste for one in schedules)
    sparsities = batched(one.sparsity for one in schedules)
    state = admm.start(start.repeat(len(schedules), 1, 1, 1, 1))
    missing = (~reduced.observed).to(start.dtype).mean().clamp(min=1e-9).sqrt()
    results, settled = state.h, torch.zeros_like(betas, dtype=torch.bool)
    for count in range(1, _SEARCH_ITERATIONS + 1):
        before, betas = state.h, betas.clamp(max=options.beta_max)
        state = admm._advance(
            state, *reduced, low_rank, betas, sparsities, None, options.relaxation
        )
        betas = betas * growths
        if count % CHECK_EVERY == 0:
            results = torch.where(settled, results, state.h)
            change = unsettled(state, before, missing).view_as(settled)
            settled |= change < _SEARCH_SLACK * schedules[0].tolerance
            if (count % (2 * CHECK_EVERY) == 0 or not on_gpu(start)) and settled.all():
                break
    scored = validation.withheld & grey.observed
    wanted, steps = (grey.data - start) * scored, (results - start) * scored
    shares = (wanted * steps).flatten(1).sum(1) / (steps.square().flatten(1).sum(1) + 1e-20)
    left = wanted - shares.clamp(0, 1).view_as(betas) * steps
    yield from map(_Trial._make, torch.stack([shares, left.square().flatten(1).sum(1)], 1).tolist())
