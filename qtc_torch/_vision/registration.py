"""Laying one picture over another of the same scene, by an affine map and a change of light."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import affine_grid

from .filters import blur, detail, pooled, slopes
from .flow import is_inside, sample

# Set by judgement; checked on shifted, turned and regraded plates of ten scenes.
_COARSEST = 48  # pixels a side of the smallest scale
_FINEST = 400  # pixels a side of the largest
_STEPS = 6  # Gauss–Newton steps at each scale
_OUTLIER = 0.06  # of white: a difference of this size counts a quarter
_STIFFNESS = 1e-3  # the damping of a step, as a share of the mean curvature
_LEAST_OVERLAP = 0.2  # the share of the frame's known pixels that the picture must cover
_LEAST_LIKENESS = 0.5  # the correlation of their detail from which they show one scene
_FLAT = (1.5 / 255) ** 2  # the variance of detail that is only noise


class Registered(NamedTuple):
    picture: Tensor  #: ``(1, 3, H, W)``, as the frame would show it
    inside: Tensor  #: ``(1, 1, H, W)``: True where it reaches


def registered(picture: Tensor, opaque: Tensor, frame: Tensor, known: Tensor) -> Registered | None:
    """Lay a picture over a frame, or give None if they do not show the same scene.

    Both are ``(1, 3, H, W)``, about 0 to 1, and count only where their mask is 1.
    """
    levels = [torch.cat([picture.mean(1, True), opaque, frame.mean(1, True) * known, known], 1)]
    while min(levels[-1].shape[-2:]) >= 2 * _COARSEST:
        even = levels[-1][..., : levels[-1].shape[-2] // 2 * 2, : levels[-1].shape[-1] // 2 * 2]
        levels.append(pooled(even, 2))
    levels = [level for level in levels if min(level.shape[-2:]) <= _FINEST] or levels[-1:]
    matrix = _shift(levels[max(len(levels) - 2, 0)])
    for level in reversed(levels):
        for _ in range(_STEPS):
            matrix = _improved(matrix, level)
    if not _agrees(matrix, levels[min(1, len(levels) - 1)]):
        return None
    grid = affine_grid(matrix[None], list(picture.shape), align_corners=False)
    moved, inside = sample(picture, grid, "bicubic"), _reached(opaque, grid)
    weights = known * inside
    for _ in range(2):  # the second time without what has moved in front of the scene
        relit = _relit(moved, frame, weights)
        weights = weights / (1 + (relit - frame).square().mean(1, True) / _OUTLIER**2).square()
    return Registered(relit, inside)


def _parts(level: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Split a level into the picture with its opacity, the frame, and where that is known."""
    picture, weighted, shares = level.split([2, 1, 1], 1)
    return picture, weighted / shares.clamp(min=1e-3), (blur(shares, 2) > 0.999).to(level.dtype)


def _shift(level: Tensor) -> Tensor:
    """By phase correlation, which needs no first guess."""
    picture, frame, known = _parts(level)
    size, doubled = picture.shape[-2:], [2 * side for side in picture.shape[-2:]]
    ours, theirs = (
        torch.fft.rfft2(x[0, 0], doubled)
        for x in (detail(picture[:, :1]) * picture[:, 1:], detail(frame) * known)
    )
    cross = ours * theirs.conj()
    peak = torch.fft.irfft2(cross / (cross.abs().sqrt() + 1e-9), doubled).argmax()
    down, across = (
        (at + side) % (2 * side) - side
        for at, side in zip((peak // doubled[1], peak % doubled[1]), size, strict=True)
    )
    matrix = torch.eye(2, 3, dtype=level.dtype, device=level.device)
    matrix[0, 2], matrix[1, 2] = 2 * across / size[1], 2 * down / size[0]
    return matrix


def _laid_over(
    matrix: Tensor, picture: Tensor, frame: Tensor, known: Tensor
) -> tuple[Tensor, Tensor]:
    """The picture, moved and relit; and where it can be compared with the frame."""
    grid = affine_grid(matrix[None], list(picture.shape), align_corners=False)
    weights = known * _reached(picture[:, 1:], grid)
    return _relit(sample(picture[:, :1], grid), frame, weights), weights


def _reached(opaque: Tensor, grid: Tensor) -> Tensor:
    return is_inside(grid) & (sample(opaque, grid) > 0.99)


def _improved(matrix: Tensor, level: Tensor) -> Tensor:
    picture, frame, known = _parts(level)
    height, width = picture.shape[-2:]
    moved, weights = _laid_over(matrix, picture, frame, known)
    error = frame - moved
    weights = (weights / (1 + (error / _OUTLIER).square()).square()).flatten()
    dy, dx = slopes(moved)
    unit = torch.eye(2, 3, dtype=level.dtype, device=level.device)
    x, y = affine_grid(unit[None], list(picture.shape), align_corners=False).unbind(-1)
    terms = [slope * way for slope in (dx * width / 2, dy * height / 2) for way in (x, y, 1)]
    jacobian = torch.stack(terms).flatten(1)
    normal = (jacobian * weights) @ jacobian.T
    normal += (_STIFFNESS * normal.trace() / 6 + 1e-6) * torch.eye(
        6, dtype=normal.dtype, device=level.device
    )
    step = torch.linalg.solve_ex(normal, (jacobian * weights) @ error.flatten()).result
    return matrix + matrix[:, :2] @ step.view(2, 3)


def _agrees(matrix: Tensor, level: Tensor) -> bool:
    picture, frame, known = _parts(level)
    moved, weights = _laid_over(matrix, picture, frame, known)
    ours, theirs = (detail(x, 2).clamp_(-_OUTLIER, _OUTLIER) * weights for x in (moved, frame))
    floor = _FLAT * weights.sum()
    likeness = (2 * (ours * theirs).sum() + floor) / (
        ours.square().sum() + theirs.square().sum() + floor
    )
    return bool((likeness > _LEAST_LIKENESS) & (weights.sum() > _LEAST_OVERLAP * known.sum()))


def _relit(picture: Tensor, frame: Tensor, weights: Tensor) -> Tensor:
    """With each channel's mean and spread made the frame's."""
    weights = weights / (weights.sum() + 1e-9)
    means = [(x * weights).sum((2, 3), keepdim=True) for x in (picture, frame)]
    ours, theirs = (
        ((x - mean).square() * weights).sum((2, 3), keepdim=True) + _FLAT
        for x, mean in zip((picture, frame), means, strict=True)
    )
    return means[1] + (picture - means[0]) * (theirs / ours).sqrt().clamp(0.5, 2)
