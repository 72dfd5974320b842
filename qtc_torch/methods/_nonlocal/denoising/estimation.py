"""Measuring a `NoiseModel` from the noisy video alone.

The difference of a block and its match in the next frame holds their noise, and whatever of the
picture the match missed. Their sum says how much picture there is to miss, and its noise is
independent of the difference's. So each coefficient counts by how plain the sum is around that
frequency, and choosing so does not favour the blocks in which chance left little noise. A single
picture is its own sum and difference, and a coefficient is then judged by its neighbours alone.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._base.parallel import frame_by_frame, map_side_by_side
from ...._vision.filters import blur, pooled
from ...._vision.flow import at_points, flow_between
from ...._vision.noise import SIDE, TONES, NoiseModel, nearness_to_tones
from ...._vision.opponent import opponent_planes, tone_of
from ...._vision.patches import Patches
from ...._vision.repeats import repeats_in
from ....linalg._positive_definite import positive_solve
from ....linalg._transforms import dct_matrix
from ..._problem import Problem
from .white_noise import white_sigmas

_MOST_BLOCKS = 2000  # blocks taken from one run of frames
_FEWEST_BLOCKS = 24  # blocks that it takes to measure a spectrum at all
_KNOWN_SHARE = 0.75  # of a block's pixels, in both frames
_NO_NOISE = (0.05 / 255) ** 2  # the least variance, which keeps ratios finite

# Tuned on coarse, coloured and compressed noise over thirty shots, and on fifteen photographs.
_CLIPPED = 0.02  # of white: a tone so near to black or white has lost its noise
_ROUNDS = 4  # rounds of the reweighted fit
_QUIET_SHARE = 0.15  # of each tone's blocks, which the first guess is taken from
_NEAR = 2  # frequencies on each side that a coefficient is judged by
_QUIETEST = 0.6  # of the noise: a difference gains no more weight by being below this
_MATCHED = 1.5  # times the noise, beyond which a whole difference is a failed match
_GAUSSIAN = 4.5  # the kurtosis beyond which a difference is an edge
_OUTLIER = 10.0  # variances
_TONE_STIFFNESS = 0.01  # of all the weight: how firmly each tone keeps to those beside it
_BELL_WIDTHS = (2.5, 4.5)  # log₂ of the narrowest and widest spectrum of noise that is tried
_PICTURE_SLOPE = 3.4  # the power of the frequency by which a picture's spectrum falls
_DERIVATIVE_REACH = 2.5  # pixels


class Blocks(NamedTuple):
    """The squared DCT coefficients ``(3, N, SIDE, SIDE)`` of pairs of blocks."""

    differences: Tensor
    sums: Tensor
    tones: Tensor  #: ``(N,)``
    weights: Tensor  #: ``(3, N)``, from 0 to 1: how much each difference looks like noise
    frames: Tensor  #: ``(N,)``: the first of the two that each is cut from


def measured(runs: Sequence[Problem]) -> NoiseModel:
    """From some runs of consecutive frames, all of one shot."""
    moving: list[Blocks] = []
    still: list[Blocks] = []
    white = []

    def examine(run: Problem) -> tuple[Blocks | Tensor, bool]:
        planes, known, shown = _without_repeats(run)
        blocks = _blocks(planes, known) if min(known.shape[1:]) >= SIDE else None
        if blocks and len(blocks.tones) >= _FEWEST_BLOCKS:
            return blocks, len(shown) > 1
        return white_sigmas(planes.movedim(0, -1), known[..., None]), False

    for found, moves in map_side_by_side(examine, runs, runs[0].data.device):
        if isinstance(found, Tensor):
            white.append(found)
        else:
            (moving if moves else still).append(found)
    if not (parts := moving or still):
        return NoiseModel.white(torch.stack(white).square().mean(0) + _NO_NOISE)
    joined = (torch.cat(same, int(same[0].ndim > 1)) for same in zip(*parts, strict=True))
    return _fitted(Blocks(*joined), is_still=not moving)


def loudness(run: Problem) -> np.ndarray:
    """Give a rough variance of the noise between each frame and the next, or NaN.

    It is that of the quietest differences. Repeats, holes and clipped frames have none.
    """
    planes, known, shown = _without_repeats(run)
    variances = np.full(len(run.data) - 1, np.nan)
    if len(shown) > 1 and min(known.shape[1:]) >= SIDE:
        blocks = _blocks(planes, known)
        parts = blocks.differences.mean((0, 2, 3)), blocks.tones, blocks.frames
        energies, tones, frames = torch.stack(parts).cpu().numpy()
        for place, later in enumerate(shown[1:]):
            own = energies[(frames == place) & (np.abs(tones - 0.5) < 0.5 - _CLIPPED)]
            if len(own) >= _FEWEST_BLOCKS:
                variances[later - 1] = np.quantile(own, _QUIET_SHARE) + _NO_NOISE
    return variances


def _without_repeats(run: Problem) -> tuple[Tensor, Tensor, np.ndarray]:
    """Give the planes and the mask of the frames that are no repeats, and their numbers."""
    shown = np.flatnonzero(~repeats_in(*run))
    chosen = torch.from_numpy(shown).to(run.data.device)
    return opponent_planes(run.data)[:, chosen], run.observed.all(-1)[chosen], shown


def _blocks(planes: Tensor, known: Tensor) -> Blocks:
    frames, height, width = known.shape
    patches = Patches((frames, height, width), 1, SIDE, planes)
    first, second = _matched_corners(tone_of(planes[0]), known)
    seen = patches.cut(known.flatten(), first) & patches.cut(known.flatten(), second)
    shares = seen.to(planes.dtype).mean(1, keepdim=True)
    usable = (shares[:, 0] >= (_KNOWN_SHARE if frames > 1 else 1)).nonzero()[:, 0]
    first, second, seen, shares = (x[usable] for x in (first, second, seen, shares))

    here, there = (
        torch.stack([patches.cut(p, at) for p in planes.flatten(1)]) for at in (first, second)
    )
    pair = (
        torch.stack([here - there, here + there]) / 2**0.5
        if frames > 1
        else here.expand(2, -1, -1, -1)
    )
    means = (pair * seen).mean(-1, keepdim=True) / shares
    pair = (pair - means) * seen / shares.sqrt()
    if frames > 1:
        pair[0] -= _explained_by_motion(*pair)
    energy = pair[0].square()
    kurtosis = shares[:, 0] * energy.square().mean(-1) / (energy.mean(-1).square() + _NO_NOISE**2)
    basis = dct_matrix(SIDE, planes)
    differences, sums = (basis @ pair.unflatten(-1, (SIDE, SIDE)) @ basis.T).square_()
    tones = tone_of((here[0] * seen).mean(-1) / shares[:, 0])
    return Blocks(
        differences,
        sums,
        tones,
        (kurtosis / _GAUSSIAN).clamp(min=1) ** -4,
        first // (height * width),
    )


def _explained_by_motion(differences: Tensor, sums: Tensor) -> Tensor:
    """What a shift by a part of a pixel, and a change of gain, leave in ``(3, N, SIDE²)``."""
    steps = torch.arange(SIDE, device=sums.device).to(sums.dtype)
    lags = steps[:, None] - steps
    # That of a band-limited signal, tapered.
    derivative = (
        (torch.pi * lags).cos() / lags * (-((lags / _DERIVATIVE_REACH) ** 2)).exp()
    ).nan_to_num(0, 0, 0)
    derivative -= derivative.sum(1).diag()
    squares = sums.unflatten(-1, (SIDE, SIDE))
    effects = torch.stack([derivative @ squares, squares @ derivative.T, squares], 2).flatten(3)
    normal = effects[0] @ effects[0].mT + _NO_NOISE * torch.eye(
        3, dtype=effects.dtype, device=sums.device
    )
    amounts = positive_solve(normal, effects[0] @ differences[0, ..., None])
    return (amounts * effects).sum(2)


def _matched_corners(grey: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
    """Flat indices of blocks on a grid, and of where they are in the next frame."""
    frames, height, width = grey.shape
    pairs = max(frames - 1, 1)
    stride = max(round((pairs * height * width / _MOST_BLOCKS) ** 0.5), SIDE // 2 - 1) | 1
    starts = (
        torch.arange(0, size - SIDE + 1, stride, device=grey.device) for size in (height, width)
    )
    places = torch.cartesian_prod(*starts).T.expand(pairs, -1, -1)
    time = torch.arange(pairs, device=grey.device)[:, None]
    first = (time * height + places[:, 0]) * width + places[:, 1]
    if frames == 1:
        return first.flatten(), first.flatten()
    # Whole pixels, as interpolation would smooth the noise.
    both = torch.stack([grey, known.to(grey.dtype)], 1)
    cells = blur(pooled(flow_between(both[:-1], both[1:]), SIDE // 2))
    moved = places + at_points(cells, places[0].T + SIDE // 2, SIDE // 2).round().long()
    rows, columns = moved[:, 0].clamp(0, height - SIDE), moved[:, 1].clamp(0, width - SIDE)
    return first.flatten(), (((time + 1) * height + rows) * width + columns).flatten()


def _fitted(blocks: Blocks, is_still: bool) -> NoiseModel:
    """Fit each plane's noise. On a CPU the planes are fitted side by side."""
    nearness = nearness_to_tones(blocks.tones)

    def fit(differences: Tensor, sums: Tensor, weights: Tensor, is_luma: Tensor) -> list[Tensor]:
        planes = blocks._replace(differences=differences, sums=sums, weights=weights)
        model = _fit_planes(planes, nearness, is_luma if is_still else None)
        return [model.spectra, model.gains]

    is_luma = torch.arange(3, device=nearness.device).view(3, 1, 1) == 0
    spectra, gains = frame_by_frame(fit, blocks.differences, blocks.sums, blocks.weights, is_luma)
    return NoiseModel(spectra, gains)


def _fit_planes(blocks: Blocks, nearness: Tensor, holds_picture: Tensor | None) -> NoiseModel:
    """Take reweighted means, of the spectrum and of the gains in turn.

    ``holds_picture`` is True for the luma of a single picture, which comes first.
    """
    model = _first_guess(blocks, nearness)
    for _ in range(_ROUNDS):
        expected = model.spectra[:, None] * (model.gains @ nearness.T)[..., None, None] + _NO_NOISE
        ratios = (blocks.differences / expected).clamp_(max=_OUTLIER)
        texture = _of_neighbours(blocks.sums / expected).clamp_(min=1)
        misfit = _of_neighbours(blocks.differences / expected).clamp_(min=_QUIETEST)
        weights = misfit.square_().mul_(texture).reciprocal_()
        mismatch = (ratios.mean((2, 3)) / _MATCHED).clamp(min=1) ** -4
        weights *= (blocks.weights * mismatch)[..., None, None]
        weights[..., 0, 0] = 0  # the block's mean, which flicker changes too

        totals = [x.sum((2, 3)) @ nearness for x in (weights * ratios, weights)]
        gains = _smoothed(model.gains * totals[0] / (totals[1] + 1e-12), totals[1])
        ratios *= ((model.gains @ nearness.T) / (gains @ nearness.T))[..., None, None]
        spectra = model.spectra * (weights * ratios).sum(1) / (weights.sum(1) + 1e-12)
        if holds_picture is not None:
            spectra = spectra * _share_of_noise(spectra[0]).where(holds_picture, 1)
        model = _normalised(spectra, gains, nearness)
    return model


def _share_of_noise(spectrum: Tensor) -> Tensor:
    """Even plain blocks hold some picture. Its spectrum falls as a power law, from the lowest
    frequencies on, whereas that of noise is level there: a bell, on a floor.
    """
    steps = torch.arange(SIDE, device=spectrum.device).to(spectrum.dtype)
    radii = torch.hypot(steps, steps[:, None]).flatten()[1:]
    widths = torch.logspace(*_BELL_WIDTHS, 16, base=2, device=radii.device)[:, None]
    bells = (-(radii / widths).square()).exp()
    shapes = torch.stack(torch.broadcast_tensors(bells, radii**0, radii**-_PICTURE_SLOPE), 1)
    shapes = shapes / (spectrum.flatten()[1:] + _NO_NOISE)  # so that errors are relative
    amounts = 1 / shapes.amax(2, keepdim=True)
    for _ in range(30):  # multiplicative updates keep the amounts above 0
        fit = (amounts * shapes).sum(1, keepdim=True)
        pull = shapes / (fit * radii)  # each ring of frequencies counts alike
        amounts = amounts * (pull / fit).sum(2, keepdim=True) / pull.sum(2, keepdim=True)
    parts = amounts * shapes
    best = parts[(parts.sum(1).log().square() / radii).sum(1).argmin()]
    return pad(best[:2].sum(0) / best.sum(0), (1, 0), value=1).view(SIDE, SIDE)


def _first_guess(blocks: Blocks, nearness: Tensor) -> NoiseModel:
    energies = blocks.differences.mean((2, 3)) + _NO_NOISE
    ordered, order = energies.sort(1)
    counted = (nearness[order] * blocks.weights.gather(1, order)[..., None]).cumsum(1)
    quiet = (counted < _QUIET_SHARE * counted[:, -1:]).sum(1).clamp(max=order.shape[1] - 1)
    gains = _smoothed(ordered.gather(1, quiet), counted[:, -1])
    levels = gains @ nearness.T
    weights = (blocks.weights * (energies / levels).clamp(min=1) ** -4)[..., None, None]
    spectra = (weights * blocks.differences / levels[..., None, None]).sum(1) / (
        weights.sum(1) + 1e-12
    )
    return _normalised(spectra, gains, nearness)


def _of_neighbours(energies: Tensor) -> Tensor:
    """The mean over the frequencies nearby, without each coefficient itself."""
    steps = torch.arange(SIDE, device=energies.device)
    near = ((steps - steps[:, None]).abs() <= _NEAR).to(energies.dtype)
    counts = near.sum(1)
    sums = (energies @ near).mT.contiguous() @ near  # a product on the left would be slow
    return (sums.mT - energies).div_(counts * counts[:, None] - 1)


def _smoothed(gains: Tensor, weights: Tensor) -> Tensor:
    """A tone of which little is known takes after those beside it."""
    weights = weights / (weights.sum(1, keepdim=True) + 1e-12) + 1e-6
    steps = torch.eye(TONES, dtype=gains.dtype, device=gains.device).diff(dim=0)
    normal = torch.diag_embed(weights) + _TONE_STIFFNESS * steps.T @ steps
    # In σ: the logarithm of a clipped tone's zero would drag all the others down.
    return positive_solve(normal, (weights * gains.sqrt())[..., None])[..., 0].square() + 1e-12


def _normalised(spectra: Tensor, gains: Tensor, nearness: Tensor) -> NoiseModel:
    usual = gains @ nearness.mean(0)
    spectra = spectra * usual[:, None, None] + _NO_NOISE
    spectra[:, 0, 0] = (spectra[:, 0, 1] + spectra[:, 1, 0]) / 2
    return NoiseModel(spectra.log().lerp(blur(spectra.log()), 0.7).exp(), gains / usual[:, None])
