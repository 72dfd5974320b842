"""``smooth``: the fill that minimises ``⟨X, (L + L²/2) X⟩``, L the space-time Laplacian."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from .._base.options import Options, option
from .._vision.pyramids import pyramid_fill
from ._base import Choices, Method, Problem, Step, Steps
from ._holdout import withheld_error, withhold
from ._loop import final, until_settled

CONTEXT_FRAMES = 2  # the energy couples a frame with two on each side
# The time weights that validation tries, tuned on the paper's clips.
_FIRST_WEIGHT = 3.0
_HEAVIER = (8.0, 20.0, 50.0, 150.0, 500.0)
_LIGHTER = (1.0, 0.3, 0.1, 0.03)
_CLEAR_GAIN = 0.997  # of the error; a smaller gain does not pay for another step


@dataclass(frozen=True, kw_only=True)
class SmoothOptions(Options):
    time_weight: float | None = option(
        None, "weight of time against space; unset, chosen on withheld pixels", above=0, most=1e4
    )
    max_iterations: int = option(400, "most conjugate-gradient iterations", least=1)
    tolerance: float = option(
        2e-4, "stop when a step moves the missing pixels by less than this, RMS", least=0
    )


class Validation(NamedTuple):
    """The best smooth fill of the grey clip with some pixels withheld, and how it scored."""

    time_weight: float
    local_weight: Tensor | float  #: the time weight at each pixel, where varying it helped
    grey: Problem
    withheld: Tensor
    estimate: Tensor
    squared_error: float


def solve(problem: Problem, options: SmoothOptions, choices: Choices | None = None) -> Steps:
    weight = options.time_weight or validate(problem, choices).local_weight
    return _settled(problem, weight, options)


def smooth_fill(problem: Problem, time_weight: Tensor | float) -> Tensor:
    return final(_settled(problem, time_weight, SmoothOptions()))


def _settled(problem: Problem, time_weight: Tensor | float, options: SmoothOptions) -> Steps:
    steps = _conjugate_gradients(problem, time_weight, coarse_fill(problem))
    return until_settled(steps, options.max_iterations, options.tolerance)


def validate(problem: Problem, choices: Choices | None = None) -> Validation:
    """Walk the time weight in whichever direction lowers the withheld error, then let it vary."""
    choices = choices or Choices()
    grey = problem.grey()
    withheld = withhold(grey.observed)
    reduced = grey.without(withheld)
    start = coarse_fill(reduced)

    def attempt(weight: float, local: Tensor | float) -> Validation:
        steps = _conjugate_gradients(reduced, local, start)
        estimate = final(until_settled(steps, 100, 2 * SmoothOptions.tolerance))
        error = float(withheld_error(grey, withheld, estimate))
        return Validation(weight, local, grey, withheld, estimate, error)

    def varied(even: Validation, factor: float) -> Tensor:
        weights = factor * even.time_weight * _stillness(even.estimate)
        return weights.clamp(_LIGHTER[-1], 2 * _HEAVIER[-1])

    first = choices.time_weight or _FIRST_WEIGHT
    best = attempt(first, first)
    if len(start) == 1:
        return best
    if choices.time_weight:
        factor = choices.local_factor
        return best._replace(local_weight=varied(best, factor)) if factor else best
    for walk in (_HEAVIER, _LIGHTER):
        for weight in walk:
            rival = attempt(weight, weight)
            if rival.squared_error >= _CLEAR_GAIN * best.squared_error:
                break
            best = rival
        if best.time_weight != _FIRST_WEIGHT:
            break
    choices.time_weight, choices.local_factor, even = best.time_weight, 0.0, best
    for factor in (1.0, 0.5):
        rival = attempt(even.time_weight, varied(even, factor))
        if rival.squared_error < best.squared_error:
            best, choices.local_factor = rival, factor
    return best


def _stillness(grey: Tensor) -> Tensor:
    """``(1, H, W)``: change over space against change over time, 1 where the clip moves most."""
    x = grey[..., 0]
    across = x.diff(dim=1, append=x[:, -1:]).square() + x.diff(dim=2, append=x[..., -1:]).square()
    energies = torch.stack([across.mean(0) + 1e-5, x.diff(dim=0).square().mean(0) + 1e-6])
    for _ in range(2):
        energies = avg_pool2d(energies, 7, 1, 3, count_include_pad=False)
    in_space, in_time = energies.split(1)
    ratio = (in_space / in_time).log()
    return (ratio - (ratio * in_time).sum() / in_time.sum()).exp()


def _conjugate_gradients(problem: Problem, weight: Tensor | float, start: Tensor) -> Iterator[Step]:
    # Channels first: a mask broadcast over a last axis of 3 would not be vectorised.
    x = start.movedim(-1, 1).contiguous()
    free = (~problem.observed).movedim(-1, 1).to(x.dtype).contiguous()
    count = (free.sum() * (x.shape[1] // free.shape[1])).clamp(min=1)
    along_time, laplacian = _TimeSolver(free, weight), _Laplacian(x, weight)

    def energy_gradient(v: Tensor) -> Tensor:
        once = laplacian(v)
        return once.add_(laplacian(once), alpha=0.5).mul_(free)

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return torch.dot(a.flatten(), b.flatten())

    residual = energy_gradient(x).neg_()
    direction = along_time.solve(residual)
    alignment = dot(residual, direction)
    while True:
        response = energy_gradient(direction)
        length = alignment / dot(direction, response).clamp(min=1e-30)
        x = torch.addcmul(x, direction, length)
        yield Step(x.movedim(1, -1), length * (dot(direction, direction) / count).sqrt())
        residual.addcmul_(response, -length)
        guide = along_time.solve(residual)
        previous, alignment = alignment, dot(residual, guide)
        direction = guide.addcmul_(direction, alignment / previous.clamp(min=1e-30))


class _Laplacian:
    """The space-time Laplacian of ``(T, C, H, W)``, with nothing flowing over the borders."""

    def __init__(self, like: Tensor, time_weight: Tensor | float) -> None:
        self.time_weight = time_weight
        frames, rows, columns = (_degrees(like.shape[axis], like) for axis in (0, 2, 3))
        self.diagonal = frames.view(-1, 1, 1, 1) * time_weight + (rows[:, None] + columns)

    def __call__(self, x: Tensor) -> Tensor:
        result = x * self.diagonal
        for axis in (0, 2, 3):
            length = x.shape[axis] - 1
            for here, there in ((0, 1), (1, 0)):
                target, neighbour = result.narrow(axis, here, length), x.narrow(axis, there, length)
                if axis == 0 and isinstance(self.time_weight, Tensor):
                    target.addcmul_(neighbour, self.time_weight, value=-1)
                else:
                    target.sub_(neighbour, alpha=1 if axis else float(self.time_weight))
        return result


def _degrees(size: int, like: Tensor) -> Tensor:
    """How many neighbours each place has along one axis."""
    index = torch.arange(size, device=like.device)
    return (index > 0).to(like.dtype) + (index < size - 1)


class _TimeSolver:
    """The preconditioner: solves the energy's five bands along time, at every pixel at once.

    Still scenes want a time weight in the hundreds, where plain conjugate gradients crawl.
    """

    def __init__(self, free: Tensor, weight: Tensor | float) -> None:
        frames = len(free)
        # With the spatial L and L² replaced by their diagonals 4 and 20, the energy is
        # 14 + 5 w Lt + w² Lt² / 2. Factor it as L D Lᵀ over the free pixels.
        degree = [(t > 0) + (t < frames - 1) for t in range(frames)]
        self.near, self.far, self.pivot = (torch.zeros_like(free) for _ in range(3))
        for t in range(frames):
            self.pivot[t] = (
                14 + 5 * weight * degree[t] + weight**2 * degree[t] * (degree[t] + 1) / 2
            )
            if t >= 1:
                band = -5 * weight - weight**2 * (degree[t] + degree[t - 1]) / 2
                coupling = band * free[t] * free[t - 1]
            if t >= 2:
                outer = weight**2 / 2 * free[t] * free[t - 2]
                self.far[t] = outer / self.pivot[t - 2]
                self.pivot[t] -= outer * self.far[t]
                coupling = coupling - outer * self.near[t - 1]
            if t >= 1:
                self.near[t] = coupling / self.pivot[t - 1]
                self.pivot[t] -= coupling * self.near[t]

    def solve(self, residual: Tensor) -> Tensor:
        x = residual.clone()
        frames = x.unbind()
        bands = [
            (gap, t, band[t])
            for t in range(len(x))
            for gap, band in ((1, self.near), (2, self.far))
            if t >= gap
        ]
        for gap, t, band in bands:
            frames[t].addcmul_(band, frames[t - gap], value=-1)
        x /= self.pivot
        for gap, t, band in reversed(bands):
            frames[t - gap].addcmul_(band, frames[t], value=-1)
        return x


def coarse_fill(problem: Problem) -> Tensor:
    """A start that spans large holes: a pyramid in each frame, neighbours for an empty frame."""
    data = problem.data.movedim(-1, 1).contiguous()
    weights = problem.observed.movedim(-1, 1).to(data.dtype).expand_as(data).contiguous()
    filled = pyramid_fill(data, weights)
    seen = weights.amax((2, 3))
    time = torch.arange(len(data), device=data.device, dtype=data.dtype)
    nearness = seen.T[:, None] / ((time[:, None] - time).abs() ** 3 + 1e-9)
    total = nearness.sum(-1, keepdim=True)
    filled = torch.einsum("cts,schw->thwc", nearness / total.clamp(min=1e-30), filled)
    # A channel that is never observed takes the mean of the others.
    return problem.project(torch.where(total[:, 0, 0] > 0, filled, problem.mean()))


def _search(problem: Problem, options: SmoothOptions) -> list[dict[str, Any]]:
    weight = options.time_weight or validate(problem).time_weight
    return [{"time_weight": min(weight * factor, 1e4)} for factor in (0.3, 0.6, 1.7, 3.0)]


SMOOTH = Method(
    "smooth",
    SmoothOptions,
    solve,
    bytes_per_pixel=220,
    sees_gaps=lambda options: True,
    search=_search,
    chooses=True,
    context_frames=lambda options: CONTEXT_FRAMES,
)
