"""Robust completion: finding the observed pixels that are wrong, and solving without them.

On the observed pixels the model becomes ``O = X + E``, with a sparse error ``E``. As under an ℓ₀
norm, only the support of ``E`` has a cost, so a pixel is either kept exactly or taken as missing.

The support is the most probable one under a mixture, which expectation maximisation fits to the
clip. A sound pixel differs by ``r`` from what its neighbours predict, and ``r`` follows Student's t
distribution with local variances for luma and chroma. A wrong pixel is drawn from ``u``: it has any
colour, or is black or white, or has any luma. With ``π`` the share of each kind, each round takes

    w = (1 − π) t(r) / ((1 − π) t(r) + π u(O)),        π = mean of (1 − w),

and the next round's predictions and variances weigh each neighbour by its ``w``.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base.options import option
from .._vision.morphology import anywhere
from .._vision.opponent import opponent_planes
from ._base import Choices, Step, Steps
from ._problem import Problem

# Tuned on suzie and bus, in colour and in grey, with up to 30 % of outliers. The weights of the
# rarer kinds of outlier were then set to spare container and thirty scenes that have none.
_ROUNDS = 6
_SHARE_STEPS = 6  # updates of π in each round; they are cheap, and π is slow to fall to zero
_FIRST_SHARE = 0.05  # of the observed pixels, for each kind of wrong one
_DEGREES_OF_FREEDOM = 4.0  # of Student's t
_NEAR_SIGMA = 0.8  # pixels: the Gaussian that predicts a pixel
_FAR_SIGMA = 2.0  # pixels: the Gaussian that pools variances, and predicts where none is near
_FAR_WEIGHT = 0.01  # of the far Gaussian in a prediction, against 1 for the near one
_BESIDE_WEIGHT = 0.02  # of another frame's nearby pixels, against 1 for the same pixel there
_OTHER_FRAMES_WEIGHT = 0.5  # of the next frame in a variance, against 1 for the pixel's own
_HALF_TRUSTED = 0.1  # the weight of other frames at which their prediction counts half
_SPREAD_WEIGHT = 0.3  # of the neighbours' own variance, which warns of an edge
_VARIANCE_FACTOR = 0.3  # from a mean square to the t distribution's squared scale
_LEAST_LUMA_SCALE = 1.5 / 255  # of white
_LEAST_CHROMA_SCALE = 0.6 / 255  # of white
_LUMA_ONLY_WEIGHT = 0.35  # of that kind's density: fine detail looks the same, and is commoner
_EXTREME_WEIGHT = 0.15  # of black or white, which would be 1/2 if real pictures were never clipped
# Of the observed pixels. Highlights and fine detail can pass for this many of the rarer kinds, so
# it is taken off their shares, as a sparse Dirichlet prior would, and a smaller share dies out.
_EXPLAINED_BY_DETAIL = 0.003
_CLIPPED_LUMA = 1.3  # scales: the span of errors that clipping turns into one level
_CLIPPED_CHROMA = 6.0  # squared scales: the same for chroma

_GREY = 1e-5  # of white: the most chroma that rounding leaves in a grey pixel
_LEAST_SHARE = 1e-6  # a share could never rise from zero
_CLIP_WEIGHT = 1e-4  # of the whole clip's mean, which serves a pixel with no neighbour
_PRIOR_PIXELS = 0.05  # the weight of the whole clip's variance in a local one


def outliers_option() -> Any:
    help = "auto finds the observed pixels that are wrong, and replaces them"
    return option(None, help, choices=("auto",))


def robustly(solve: Callable[..., Steps]) -> Callable[..., Steps]:
    """Give a method the option ``outliers``: it then solves with the wrong pixels missing."""

    def solve_robustly(problem: Problem, options: Any, choices: Choices | None = None) -> Steps:
        if not options.outliers:
            return solve(problem, options, choices)
        wrong = find_outliers(problem)
        sound = problem.without(wrong)
        if options.noise or anywhere(~sound.observed):
            return _naming(wrong, solve(sound, options, choices))
        return _naming(wrong, _unchanged(sound.data))

    return solve_robustly


def find_outliers(problem: Problem) -> Tensor:
    """Find the wrong pixels, as a mask in the shape of ``problem.observed``."""
    data, observed = problem
    is_extreme = (data == 0) | (data == 1)
    if observed.shape[-1] > 1:  # a pixel's channels are seldom seen together, so each stands alone
        channels = zip(*(x.unbind(-1) for x in (data[None], observed, is_extreme)), strict=True)
        return torch.stack([_wrong_pixels(*channel) for channel in channels], -1)
    planes = opponent_planes(data)
    if not anywhere(planes[1:].abs() > _GREY):
        planes = data[None, ..., 0]
    return _wrong_pixels(planes, observed[..., 0], is_extreme.all(-1))[..., None]


def _wrong_pixels(planes: Tensor, observed: Tensor, is_extreme: Tensor) -> Tensor:
    """Fit the mixture to one grey plane ``(1, T, H, W)``, or to luma and two of chroma."""
    known, kernels = observed.to(planes.dtype), _Kernels.of(planes)
    shares = planes.new_full((2 if len(planes) == 1 else 3,), _FIRST_SHARE)
    soundness = known
    for _ in range(_ROUNDS):
        residuals, spreads = _residuals(planes, soundness, kernels)
        squares = _mean_squares(residuals)
        pooled = _pooled(squares, soundness, kernels).add_(spreads, alpha=_SPREAD_WEIGHT)
        density, wrong_densities = _densities(squares, pooled, is_extreme)
        soundness, shares = _posterior(density, wrong_densities * known, shares, known)
    return observed & (soundness < 0.5)


class _Kernels(NamedTuple):
    """Weighted sums over neighbours, as a matrix product along each axis."""

    near: tuple[Tensor, Tensor]
    far: tuple[Tensor, Tensor]
    time: Tensor  #: 1/lag², and zero for the frame itself

    @classmethod
    def of(cls, planes: Tensor) -> "_Kernels":
        def lags(size: int) -> Tensor:
            index = torch.arange(size, device=planes.device).to(planes.dtype)
            return (index[:, None] - index).abs()

        def gaussian(lag: Tensor, sigma: float) -> Tensor:
            return torch.where(lag > 4 * sigma, 0, (-(lag / sigma).square() / 2).exp())

        frames, rows, columns = map(lags, planes.shape[1:])
        near, far = ((gaussian(rows, s), gaussian(columns, s)) for s in (_NEAR_SIGMA, _FAR_SIGMA))
        return cls(near, far, torch.where(frames > 0, frames**-2, 0))

    def over_near(self, x: Tensor) -> Tensor:
        return self.near[0] @ (x @ self.near[1])

    def over_far(self, x: Tensor) -> Tensor:
        return self.far[0] @ (x @ self.far[1])

    def over_other_frames(self, x: Tensor) -> Tensor:
        return (self.time @ x.flatten(-2)).view_as(x)


def _residuals(planes: Tensor, weights: Tensor, kernels: _Kernels) -> tuple[Tensor, Tensor]:
    """Predict each pixel without itself, from its own frame and from the others.

    Gives the errors of the prediction, and the variance of the neighbours that it rests on.
    """
    count = len(planes)
    terms = torch.cat([weights[None], planes * weights, _mean_squares(planes) * weights])
    near = kernels.over_near(terms)
    sums = near.add(kernels.over_far(terms), alpha=_FAR_WEIGHT).sub_(terms, alpha=1 + _FAR_WEIGHT)
    sums.add_(_of_whole_clip(terms), alpha=_CLIP_WEIGHT)
    means = sums / sums[0]
    in_space = means[1 : 1 + count]
    spreads = (means[1 + count :] - _mean_squares(in_space)).clamp_(min=0)

    beside = terms[: 1 + count].add(near[: 1 + count], alpha=_BESIDE_WEIGHT)
    along_time = kernels.over_other_frames(beside)
    # From the prediction in space towards that in time, as far as other frames have evidence.
    towards = (along_time[1:] - along_time[0] * in_space) / (along_time[0] + _HALF_TRUSTED)
    residuals = planes - in_space
    # Least squares says how far to go at each place: all the way if it is still, and not if not.
    moments = torch.stack([(towards * residuals).sum(0), towards.square().sum(0)]).mul_(weights)
    moments = kernels.over_far(moments.sum(1, keepdim=True)) - moments
    stillness = (moments[0] / (moments[1].abs() + 1e-6)).clamp_(0, 1)
    return residuals.addcmul_(towards, stillness, value=-1), spreads.mul_((1 - stillness).square())


def _pooled(squares: Tensor, weights: Tensor, kernels: _Kernels) -> Tensor:
    """Take the weighted mean around each pixel, in space and time, without the pixel itself."""
    terms = torch.cat([weights[None], squares * weights])
    sums = kernels.over_far(terms)
    sums.add_(kernels.over_other_frames(sums), alpha=_OTHER_FRAMES_WEIGHT).sub_(terms)
    sums.clamp_(min=0).add_(_of_whole_clip(terms), alpha=_PRIOR_PIXELS)
    return sums[1:] / sums[0]


def _of_whole_clip(terms: Tensor) -> Tensor:
    """Give the weighted mean of each term. The first term is the weights, and its mean is 1."""
    totals = terms.sum((1, 2, 3), keepdim=True) + 1e-12
    return totals / totals[0]


def _mean_squares(planes: Tensor) -> Tensor:
    """Give the square of luma and, if there is chroma, the mean square of its two planes."""
    squares = planes.square()
    return squares if len(planes) == 1 else torch.stack([squares[0], squares[1:].mean(0)])


def _densities(squares: Tensor, local_squares: Tensor, is_extreme: Tensor) -> tuple[Tensor, Tensor]:
    """Evaluate each pixel's density if it is sound, and if it is wrong in each possible way."""
    variances, anything = _VARIANCE_FACTOR * local_squares, torch.ones_like(squares[0])
    luma = variances[0] + _LEAST_LUMA_SCALE**2
    # Black and white have a probability and no density. A sound pixel can be clipped to them too,
    # so that probability is spread over the errors which would end there.
    salt_or_pepper = is_extreme * _EXTREME_WEIGHT / (_CLIPPED_LUMA * luma.sqrt())
    if len(squares) == 1:
        return _student(squares[0] / luma, 1) / luma.sqrt(), torch.stack([anything, salt_or_pepper])
    chroma = variances[1] + _LEAST_CHROMA_SCALE**2
    in_chroma = 2 * squares[1] / chroma
    sound = _student(squares[0] / luma + in_chroma, 3) / (luma.sqrt() * chroma)
    any_luma = _student(in_chroma, 2) / (chroma * math.sqrt(3)) * _LUMA_ONLY_WEIGHT
    return sound, torch.stack([anything, salt_or_pepper / (_CLIPPED_CHROMA * chroma), any_luma])


def _student(squared_distance: Tensor, dimensions: int) -> Tensor:
    """Evaluate the density of the standard t distribution."""
    nu, power = _DEGREES_OF_FREEDOM, (_DEGREES_OF_FREEDOM + dimensions) / 2
    constant = math.gamma(power) / math.gamma(nu / 2) / (nu * math.pi) ** (dimensions / 2)
    return (squared_distance / nu).log1p_().mul_(-power).exp_().mul_(constant)


def _posterior(
    density: Tensor, wrong_densities: Tensor, shares: Tensor, known: Tensor
) -> tuple[Tensor, Tensor]:
    """Compute each observed pixel's probability of being sound, and refit the shares."""
    kinds, count = wrong_densities.flatten(1), known.sum().clamp(min=1)
    density = density.flatten() + 1e-20
    for _ in range(_SHARE_STEPS):
        sound = density * (1 - shares.sum()).clamp(min=1e-3)
        total = sound + shares @ kinds
        shares = shares * (kinds @ total.reciprocal()) / count
        shares[1:] -= _EXPLAINED_BY_DETAIL
        shares.clamp_(min=_LEAST_SHARE)
    return (sound / total).view_as(known) * known, shares


def _naming(outliers: Tensor, steps: Steps) -> Steps:
    """Pass the steps on, each with the mask of the pixels that it replaces."""
    while True:
        try:
            step = next(steps)
        except StopIteration as end:
            return end.value
        yield step._replace(outliers=outliers)


def _unchanged(data: Tensor) -> Steps:
    yield Step(data, data.new_zeros(()))
    return True
