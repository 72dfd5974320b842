"""The paper's algorithms on a colour clip, inside our warm start and blend where options ask."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._base import Choices, Step, Steps
from .._problem import Problem
from .._smooth import Validation, smooth_fill, validate
from . import auto_beta, basis_reuse, tracing
from .options import QtRnns1Options
from .paper import Parameters, algorithm_2
from .parameters import parameters_for

_NOISE_IN_A_FILL = 0.5  # of σ²: what noise alone adds to the withheld error of the grey clip


def solve(problem: Problem, options: QtRnns1Options, choices: Choices | None = None) -> Steps:
    choices = choices or Choices()
    warm = options.start == "smooth"
    # With `preset="paper"` nothing is left open: no pixel is withheld, and no addition applies.
    is_open = warm or options.beta is None or options.tolerance is None
    validation = validate(problem, choices) if is_open else None
    if validation and options.noise:
        # Where nothing is missing, nothing is withheld, and the error would read as zero.
        least = _NOISE_IN_A_FILL * (options.noise / 255) ** 2
        validation = validation._replace(squared_error=max(validation.squared_error, least))
    parameters, model_share = settle(problem, options, validation, choices)
    start = smooth_fill(problem, validation.local_weight) if validation and warm else problem.data
    if isinstance(options.start, Tensor):
        start = _given_start(options.start, problem)
    if validation and not options.prox and basis_reuse.applies(problem.data, parameters):
        parameters = replace(parameters, prox=basis_reuse.ReusingProx(parameters, validation))
    return _blended(problem, start, parameters, model_share)


def settle(
    problem: Problem, options: QtRnns1Options, validation: Validation | None, choices: Choices
) -> tuple[Parameters, float]:
    """The algorithms' parameters, and the model's share of the result; the start has the rest."""
    parameters = parameters_for(problem, options, validation)
    if validation is None or options.beta is not None or options.start == "zeros":
        return parameters, 1.0
    parameters, model_share = auto_beta.choose(problem, parameters, options, validation, choices)
    # The share is that against the smooth fill, which keeps all the noise of the observed pixels.
    return parameters, model_share if options.start == "smooth" and not options.noise else 1.0


def _given_start(start: Tensor, problem: Problem) -> Tensor:
    if start.shape != problem.data.shape:
        raise ValueError(
            f"start has shape {tuple(start.shape)}, and the video {tuple(problem.data.shape)}"
        )
    return start.to(problem.data)


def _blended(problem: Problem, start: Tensor, parameters: Parameters, model_share: float) -> Steps:
    """The smooth fill and the model err in different ways, so a mix of them beats both."""
    # A pixel is a pure quaternion, whose real part is known to be zero wherever the pixel is.
    real_part_known = problem.observed.any(-1, keepdim=True)
    observed = torch.cat([real_part_known, problem.observed.expand_as(problem.data)], -1)
    iterates = algorithm_2(pad(problem.data, (1, 0)), observed, pad(start, (1, 0)), parameters)
    while True:
        try:
            iterate = next(iterates)
        except StopIteration as end:
            return end.value
        tracing.notify(iterate, parameters)
        colour = iterate.state.h[..., 1:]
        yield Step(colour if model_share == 1 else start.lerp(colour, model_share), iterate.change)
