"""Estimating the observed pixels too, where they are noisy.

Like patches along the motion form a group. A first round keeps the group's principal components
that stand above the noise. Later rounds match on that estimate and apply the Wiener filter that
it implies, as in Arias and Morel's video non-local Bayes (2018). Neither needs a decomposition.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...._base.devices import on_gpu
from ...._vision.filters import blur
from ...._vision.flow import Flows, flows_of
from ...._vision.patches import Canvas, Patches
from ..._base import Problem, Step
from ..._loop import relative
from ..inverse import positive_inverse
from ..low_rank.matching import find_groups, references
from ..low_rank.refiner import OPPONENT
from ..schedule import NonlocalOptions
from .noise_level import noise_levels


class _Round(NamedTuple):
    side: int
    depth: int
    size: int  #: patches in a group
    radius: int
    frames: int
    stride: int  #: frames between reference patches
    noise: float  #: the share of the noise's variance that the filter assumes


# Tuned at σ 10, 20 and 40 on crops of suzie, container, bus and stefan.
_FIRST = _Round(8, 2, 64, 3, 13, 4, 1.2)
_LATER = _Round(7, 1, 64, 3, 13, 2, 1.15)
_LATER_ROUNDS = {"fast": 1, "default": 1, "best": 2}
_LONG = 6  # frames: in a shorter clip too few groups overlap to leave any out
_SHARPENINGS = 4
_SPARSE_ROUNDS = 2
_SPARSE = 0.8  # below this share of observed pixels
_SPARSE_FIRST = 1.3


def denoise(problem: Problem, filled: Tensor, options: NonlocalOptions) -> Iterator[Step]:
    """``filled`` is ``(T, H, W, 3)``: the noisy observed pixels, and an estimate of the others."""
    length, height, width, _ = filled.shape
    basis = torch.tensor(OPPONENT, dtype=filled.dtype, device="cpu").to(filled.device)
    if isinstance(options.noise, str):
        variances = noise_levels(problem.data @ basis.T, problem.observed).square()
    else:
        variances = filled.new_full((3,), ((options.noise or 0) / 255) ** 2)
    variances = variances + 1e-8
    # Where few pixels are observed, each must speak for its missing neighbours as well.
    known = problem.observed.movedim(-1, 1).to(filled.dtype)
    gain = known / blur(known, 3).clamp(min=0.05)
    crowding = gain.sum() / known.sum().clamp(min=1)
    sparse = float(crowding) > 1 / _SPARSE

    def planes(video: Tensor) -> Tensor:
        return basis @ video.reshape(-1, 3).T

    estimate, flows = filled, None
    later = _LATER_ROUNDS[options.effort] + _SPARSE_ROUNDS * sparse
    for turn, settings in enumerate([_FIRST, *[_LATER] * later]):
        guide = planes(estimate)
        grey = guide[0].view(length, 1, height, width) / 3**0.5
        if length > 1 and turn < 2:
            flows = flows_of(grey if turn else blur(grey), torch.ones_like(grey))
        patches, groups = _grouped(grey, flows, settings, turn)
        if turn == 0:
            result = _filtered(
                patches,
                groups,
                guide,
                None,
                variances * settings.noise * (_SPARSE_FIRST if sparse else 1),
            )
        else:
            noisy = estimate + gain.movedim(1, -1) * (filled - estimate) if sparse else filled
            result = _filtered(
                patches, groups, planes(noisy), guide, variances * crowding * settings.noise
            )
        before, estimate = estimate, (result.T @ basis).view(filled.shape)
        yield Step(estimate, relative(estimate, estimate - before))


def _grouped(
    grey: Tensor, flows: Flows | None, settings: _Round, turn: int
) -> tuple[Patches, Tensor]:
    length, _, height, width = grey.shape
    depth = min(settings.depth, max(length - 1, 1))
    patches = Patches((length, height, width), depth, settings.side, grey)
    frames = min(settings.frames, length - depth + 1)
    # A short clip is searched wider, so that a group still has a choice.
    radius = max(settings.radius, math.ceil((6 * settings.size / frames) ** 0.5 / 2 - 0.5))
    radius = min(radius, (min(height, width) - settings.side) // 2)
    corners = references(patches, settings.stride if length >= _LONG else depth, turn, grey.device)
    flat = grey.flatten()
    options = {"frames": frames, "radius": radius, "size": settings.size}
    return patches, find_groups(
        patches, flat, torch.zeros_like(flat), flows, corners, **options, shifts_join=False
    )


def _filtered(
    patches: Patches, groups: Tensor, noisy: Tensor, guide: Tensor | None, variances: Tensor
) -> Tensor:
    """``(3, N)`` planes. Colour has far less detail than brightness, so its two share a filter."""
    parts = [
        _shrunk(
            patches,
            groups,
            noisy[own],
            guide if guide is None else guide[own],
            variances[own].mean(),
        )
        for own in (slice(1), slice(1, 3))
    ]
    return torch.cat(parts)


def _shrunk(
    patches: Patches, groups: Tensor, noisy: Tensor, guide: Tensor | None, variance: Tensor
) -> Tensor:
    canvas = Canvas(patches, noisy, fixed_point=on_gpu(noisy))
    size, pixels = groups.shape[1], len(patches.window)

    def cut(planes: Tensor, corners: Tensor) -> Tensor:
        parts = [patches.cut(plane, corners) for plane in planes]
        return torch.cat(parts, -1) if len(parts) > 1 else parts[0]

    for corners in groups.split(patches.batch):
        group = cut(noisy, corners)
        mean = group.mean(1, keepdim=True)
        group -= mean
        if guide is None:
            # Noise alone has eigenvalues up to this (Marchenko and Pastur).
            kept = _wiener(group, variance * (size**0.5 + group.shape[-1] ** 0.5) ** 2)
            for _ in range(_SHARPENINGS):  # 3K² − 2K³ takes each gain towards 0 or 1
                square = kept @ kept
                kept = torch.baddbmm(square, square, kept, beta=3, alpha=-2)
        else:
            model = cut(guide, corners)
            kept = _wiener(model.sub_(model.mean(1, keepdim=True)), variance * size * len(noisy))
        canvas.add(corners, list(torch.baddbmm(mean, kept, group).split(pixels, -1)))
    cover = patches.cover(groups)
    return torch.where(cover > 0, canvas.total() / cover, noisy if guide is None else guide)


def _wiener(group: Tensor, noise: Tensor) -> Tensor:
    """``G (G + noise)⁻¹``, ``G`` being each group's Gram matrix."""
    gram = group @ group.mT
    # The second term keeps the matrix definite in single precision, however little the noise.
    noise = noise + 1e-5 * gram.diagonal(dim1=1, dim2=2).sum(1)[:, None, None]
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    return identity - positive_inverse(gram.div_(noise).add_(identity))
