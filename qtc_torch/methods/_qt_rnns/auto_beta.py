"""Choosing the first β, which says how far the model may move from the smooth fill.

A few candidates are tried on the grey clip, at a tenth of the cost, and judged on withheld pixels.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ... import admm
from ..._base.devices import on_gpu
from ...linalg._spectral import map_singular_values
from ...linalg._transforms import dct_matrix, real_mode_product
from .._base import Choices
from .._holdout import is_pixelwise
from .._loop import CHECK_EVERY
from .._problem import Problem
from .._smooth import Validation
from . import basis_reuse
from .options import QtRnns1Options, QtRnns2Options
from .paper import Parameters, relative_change
from .parameters import relative_side


class _Candidate(NamedTuple):
    beta: float  #: the first β, times the smooth fill's withheld squared error
    sparser: bool  #: whether the logarithm takes a greater λ, in frames under 352×288
    haste: float = 1.0  #: the power of ρ by which β grows; lingering low loses the fill's detail


# Tuned on the paper's clips and on nine other scenes.
_CANDIDATES = (  # from keeping close to the fill, to leaving it
    _Candidate(6e-3, False),
    _Candidate(1.2e-3, False),
    _Candidate(2.5e-4, True, haste=1.5),
    _Candidate(6e-5, True, haste=1.5),
)
_FALLS_SHORT = 1.25  # a lower β is tried only if the first step should have been this much longer
_GAIN_OF_COLOUR = 0.5  # of the fill's share: the model makes use of colour, which the trial lacks
_CREDIT_FOR_COLOUR = 0.02  # of a trial's error, for the part of its step that grey cannot use
_CLEAR_GAIN = 0.995  # of the withheld error; a smaller gain does not pay for dear iterations
_CHEAP_SIDE = 1.5  # of the side at 176×144. An iteration costs the cube of that
_TRIAL_ITERATIONS = 40  # iterations that the trial of one β may take
_TRIAL_SLACK = 1.5  # tolerances: a trial need not settle as far as the solve


class _Trial(NamedTuple):
    share: float  #: of the step from the fill to the model, that fits the withheld pixels best
    error: float  #: squared, with that share held between 0 and 1

    def beats(self, other: "_Trial", hopeful: bool) -> bool:
        if hopeful:
            return self.error_in_colour < other.error_in_colour
        return self.error < _CLEAR_GAIN * other.error

    @property
    def held_share(self) -> float:
        return min(max(self.share, 0), 1)

    @property
    def error_in_colour(self) -> float:
        """A step that overshoots in grey is partly noise, which three channels average out."""
        return self.error * (1 - _CREDIT_FOR_COLOUR * (1 - self.held_share))


def choose(
    problem: Problem,
    parameters: Parameters,
    options: QtRnns1Options,
    validation: Validation,
    choices: Choices,
) -> tuple[Parameters, float]:
    """``parameters`` with the best first β, and the model's share of the result there."""
    side = relative_side(problem)
    is_free = isinstance(options, QtRnns2Options) and options.sparsity is None
    greater_sparsity = parameters.sparsity * (min(max(2 / side, 1), 2) if is_free else 1)
    candidates = [
        replace(
            parameters,
            beta=candidate.beta / max(validation.squared_error, 1e-6),
            sparsity=greater_sparsity if candidate.sparser else parameters.sparsity,
            rho=parameters.rho**candidate.haste,
        )
        for candidate in _CANDIDATES
    ]
    if choices.first_beta is None:
        # A doubtful gain is worth trying where that is cheap, and low rank can see every hole.
        hopeful = side < _CHEAP_SIDE and is_pixelwise(problem.observed)
        choices.first_beta = _best_candidate(candidates, validation, hopeful)
    index, share = choices.first_beta
    return candidates[index], share + _GAIN_OF_COLOUR * (1 - share)


def _best_candidate(
    candidates: Sequence[Parameters], validation: Validation, hopeful: bool
) -> tuple[int, float]:
    """Lower β while the model gains. Gives the candidate's index, and the model's share there."""
    # The CPU stops at the first that loses; a GPU takes them all in the launches of one.
    together = len(candidates) if on_gpu(validation.estimate) else 1
    batches = (candidates[i : i + together] for i in range(0, len(candidates), together))
    trials = (trial for batch in batches for trial in _trials(batch, validation))
    index, best = 0, next(trials)
    for trial in trials if best.share > _FALLS_SHORT else ():
        if not trial.beats(best, hopeful):
            break
        index, best = index + 1, trial
    return index, best.held_share


def _trials(candidates: Sequence[Parameters], validation: Validation) -> Iterator[_Trial]:
    # A grey pixel v is a quaternion of modulus √3 v, with the singular values of a real matrix.
    grey = Problem(validation.grey.data * math.sqrt(3), validation.grey.observed)
    start = validation.estimate * math.sqrt(3)
    prox = _grey_prox(candidates[0], validation)
    results = _solved_together(grey.without(validation.withheld), start, candidates, prox)

    scored = validation.withheld & grey.observed
    wanted, steps = (grey.data - start) * scored, (results - start) * scored
    shares = (wanted * steps).flatten(1).sum(1) / (steps.square().flatten(1).sum(1) + 1e-20)
    left = wanted - shares.clamp(0, 1).view(-1, 1, 1, 1, 1) * steps
    yield from map(_Trial._make, torch.stack([shares, left.square().flatten(1).sum(1)], 1).tolist())


def _solved_together(
    problem: Problem,
    start: Tensor,
    candidates: Sequence[Parameters],
    prox: Callable[[Tensor, Tensor | float], Tensor],
) -> Tensor:
    """Algorithm 3 for candidates that differ only in β, ρ and λ, each until it settles."""

    def batched(values: Iterable[float]) -> Tensor:
        return torch.stack([start.new_full((1,) * 4, value) for value in values])

    shared = candidates[0]
    betas, rhos = batched(one.beta for one in candidates), batched(one.rho for one in candidates)
    sparsities = batched(one.sparsity for one in candidates)
    state = admm.start(start.repeat(len(candidates), 1, 1, 1, 1))
    missing_share = (~problem.observed).to(start.dtype).mean()
    results, settled = state.h, torch.zeros_like(betas, dtype=torch.bool)
    for count in range(1, _TRIAL_ITERATIONS + 1):
        previous_h, betas = state.h, betas.clamp(max=shared.beta_max)
        state = admm.step(
            state,
            *problem,
            beta=betas,
            sparsity=sparsities,
            relaxation=shared.relaxation,
            prox=prox,
        )
        betas = betas * rhos
        if count % CHECK_EVERY == 0:
            results = torch.where(settled, results, state.h)
            change = relative_change(state, previous_h, missing_share).view_as(settled)
            settled |= change < _TRIAL_SLACK * shared.tolerance
            if (count % (2 * CHECK_EVERY) == 0 or not on_gpu(start)) and settled.all():
                break
    return results


def _grey_prox(
    parameters: Parameters, validation: Validation
) -> Callable[[Tensor, Tensor | float], Tensor]:
    """The low-rank step on a batch of real clips, ``(B, T, H, W, 1)``."""
    along_time = dct_matrix(len(validation.estimate), validation.estimate)
    reusing = basis_reuse.ReusingProx(parameters, validation)
    # These many small matrices go through one batched `eigh`, and need no driver to be timed.
    route = "gram" if parameters.route == "auto" else parameters.route

    def prox(x: Tensor, tau: Tensor | float) -> Tensor:
        slices = real_mode_product(x, along_time, 1)[..., 0]
        if basis_reuse.applies(x, parameters):
            shrunk = reusing.of_real(slices[0], float(tau))[None]
        else:
            each = tau[..., 0, 0] if isinstance(tau, Tensor) else tau
            shrunk = map_singular_values(slices, lambda s: parameters.penalty.prox(s, each), route)
        return real_mode_product(shrunk[..., None], along_time.mT, 1)

    return prox
