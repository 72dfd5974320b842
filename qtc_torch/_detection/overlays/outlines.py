"""Measuring a translucent mark from its outline alone, where the scene's motion does not help.

In the logarithm of the distance from the mark's colour, its whole outline is a step of one height,
whatever lies behind. A height that unusually many still edges have is taken for it. Those edges are
then integrated, so that the ones that close around something make the mark.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import pad

from ..._vision.filters import blur, greatest
from ..._vision.morphology import dilated, eroded
from ..analysis.features import agreed

# Tuned on words of 30 to 50 % opacity over thirty shots, and on the same shots with none.
_LOWEST = 0.15  # of the steps that are counted, in logarithms
_HIGHEST = 1.7  # of them
_BINS = 64  # in which they are counted
_APART = 7  # bins from a height to those with which its count is compared
_PROMINENCE = 1.4  # times their count that it must have
_AGREEMENT = 0.15  # of a step's height, within which another agrees with it
_FEWEST_STEPS = 150  # pixels of outline that must agree
_ITERATIONS = 200  # of the integration
_DOUBT = 0.25  # the weight of an edge of another height, where a flat place has 1
_CLEAR_OUTLINE = 0.5  # the share of a part's outline that must have the height, to prove a mark
_FAIR_OUTLINE = 0.37  # and to belong to one. A quarter of any outline has it by chance
_SMALLEST_PART = 20  # pixels of outline
_RIM_SWEEPS = 12  # of Jacobi's method


class Outlined(NamedTuple):
    shade: Tensor  #: ``(1, 1, H, W)``: the logarithm of what the mark lets through
    support: int  #: how many pixels of its outline agree


def shade_from_outline(distances: Tensor, inside: Tensor) -> Outlined | None:
    """Take ``(T, 1, H, W)`` log distances from a colour, and find a mark where the mask allows."""
    slopes = _differences(distances).median(0, keepdim=True).values
    down, across = slopes.split(1, 1)
    steps = torch.cat([_steps(down.mT).mT, _steps(across)], 1)
    crests = torch.cat([greatest(down.abs(), 2, (-2,)), greatest(across.abs(), 2, (-1,))], 1)
    is_edge = (slopes.abs() >= crests) & (3 * slopes * steps > steps.square())
    if not (height := _unusually_common(steps.abs()[is_edge & inside].cpu().numpy())):
        return None

    misfits, slopes = (steps.abs() / height - 1).abs(), slopes / -height
    on_an_edge = dilated(((misfits < 2 * _AGREEMENT) & is_edge).any(1, keepdim=True), 1)
    weights = torch.where(on_an_edge | (slopes.abs() < _AGREEMENT), 1.0, _DOUBT).to(slopes.dtype)
    cover = _integrated(slopes * on_an_edge, weights, inside)
    body = blur(cover) + cover > 1
    # What is thin is the scene's, or is better filled. Corners are given back.
    body, support = _clear_parts(body & dilated(eroded(body, 1), 2), misfits < _AGREEMENT)
    if support < _FEWEST_STEPS:
        return None
    # On the rim the edges say how much of each pixel is covered.
    rim, cover = dilated(body, 1) & ~eroded(body, 1) & inside, body.to(slopes.dtype)
    for _ in range(_RIM_SWEEPS):
        cover = (cover + rim * _divergence(_differences(cover) - slopes) / 5).clamp_(0, 1)
    return Outlined(-height * cover, support)


def _unusually_common(sizes: np.ndarray) -> float | None:
    """Find the height of step whose count stands out. A scene has ever fewer of the higher ones."""
    counts, bounds = np.histogram(np.log(sizes), _BINS, (math.log(_LOWEST), math.log(_HIGHEST)))
    votes = ndimage.uniform_filter1d(counts.astype(float), _APART // 2 | 1)
    own, usual = votes[_APART:-_APART], (votes[: -2 * _APART] + votes[2 * _APART :]) / 2
    best = int(np.argmax(own - _PROMINENCE * usual))
    near = sizes[np.abs(sizes / math.exp(bounds[best + _APART]) - 1) < _AGREEMENT]
    is_clear = own[best] > _PROMINENCE * usual[best] and len(near) >= _FEWEST_STEPS
    return float(np.median(near)) if is_clear else None


def _clear_parts(body: Tensor, agrees: Tensor) -> tuple[Tensor, int]:
    """Keep the parts whose outlines mostly agree, and count the pixels of outline that do."""
    labels, count = ndimage.label(body[0, 0].cpu().numpy())
    padded = np.pad(labels, ((0, 1), (0, 1)), "edge")
    following = np.stack([padded[1:, :-1], padded[:-1, 1:]])
    owners = np.maximum(labels, following) * (labels != following)
    lengths = np.bincount(owners.ravel(), minlength=count + 1)
    agreeing = np.bincount(owners[:, agrees[0].any(0).cpu().numpy()].ravel(), minlength=count + 1)
    lengths[0] = 0
    shares = agreeing / np.maximum(lengths, 1) * (lengths >= _SMALLEST_PART)
    kept = torch.from_numpy((shares > _FAIR_OUTLINE)[labels]).to(body.device)
    return kept[None, None], int(agreeing[shares > _CLEAR_OUTLINE].sum())


def _steps(slopes: Tensor) -> Tensor:
    """Sum the differences along the rows over a soft edge's three pixels, less the scene's own."""
    far_left, left, _, right, far_right = pad(slopes, (2, 2)).unfold(-1, 5, 1).unbind(-1)
    return left + slopes + right - 3 * agreed(far_left, far_right)


def _integrated(slopes: Tensor, weights: Tensor, inside: Tensor) -> Tensor:
    """Minimise Σ weights · |∇cover − slopes| over covers from 0 to 1 (Chambolle and Pock 2011)."""
    cover, dual = torch.zeros_like(slopes[:, :1]), torch.zeros_like(slopes)
    ahead, most, least = cover, inside.to(slopes.dtype), -weights
    for _ in range(_ITERATIONS):
        dual.add_(_differences(ahead).sub_(slopes)).clamp_(least, weights)
        moved = cover.add(_divergence(dual), alpha=1 / 8).clamp_(min=0).clamp_(max=most)
        ahead, cover = cover.lerp(moved, 2), moved
    return cover


def _differences(images: Tensor) -> Tensor:
    """Give ``(N, 2, H, W)``: the step to the next row, and to the next column."""
    return torch.cat([pad(images.diff(dim=2), (0, 0, 0, 1)), pad(images.diff(dim=3), (0, 1))], 1)


def _divergence(field: Tensor) -> Tensor:
    """Give the negative adjoint of `_differences`."""
    down, across = pad(field[:, :1], (0, 0, 1, 0)), pad(field[:, 1:], (1, 0))
    return down.diff(dim=2).add_(across.diff(dim=3))
