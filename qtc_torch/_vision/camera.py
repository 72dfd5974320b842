"""The camera's own motion, as one homography between two frames.

A homography is ``(3, 3)``. It takes a place in one frame to the same place in another, both as
(x, y, 1) in the coordinates of `flow.sample`, which run from −1 to 1.
"""

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from ..linalg._positive_definite import positive_solve
from .filters import blur, pooled, slopes
from .flow import sample

_FAR = 1e3  # half frames from the middle: where a place goes that is nowhere in view

# Tuned on pans, zooms and shakes over thirty shots, most of which have something moving in them.
# Freedom is given by degrees, as a free homography bends to follow whatever moves in the scene.
# Each round on a flow has so many degrees of it, and a misfit of so many pixels counts a quarter.
_FLOW_ROUNDS = ((2, 1.0), (4, 0.5), (4, 0.25), (6, 0.12))
_PICTURE_ROUNDS = ((2, 4), (4, 2), (4, 1), (8, 1))  # degrees of freedom, and the reduction
_RIVAL_ROUNDS = 2  # of those, after which the better of two starts is kept
_TEXTURED = (2 / 255) ** 2  # the squared slope from which a cell's flow is believed
_OUTLIER = 0.03  # of white: a difference of this size counts a quarter
_FINEST = 160 * 120  # pixels in the largest scale that is registered
_STEPS = 3  # Gauss–Newton steps at each scale
_LEAST_OVERLAP = 0.05  # of the frame: counts as not fitting, so that a sliver cannot fit best
_STIFFNESS = 1e-5  # the damping of a step, as a share of the mean curvature


def fitted_to_flow(flow: Tensor, frames: Tensor, cell: int) -> Tensor:
    """Fit homographies to the flow of ``cell``-pixel cells, whatever else moves in it.

    ``frames`` is ``(N, 2, H, W)``: the grey from which the flow starts, and where that is known.
    """
    texture = pooled(torch.cat(slopes(frames[:, :1]), 1).square_(), cell).sum(1)
    belief = (pooled(frames[:, 1:], cell)[:, 0] ** 4 * texture / (texture + _TEXTURED)).flatten(1)
    wanted, size = flow.flatten(2), frames.shape[-2:]
    middle = wanted.masked_fill(belief[:, None] < belief.mean(1)[:, None, None], torch.nan)
    fit = middle.nanmedian(2, keepdim=True).values.nan_to_num()
    for freedom, outlier in _FLOW_ROUNDS:
        ways = _ways(flow, size, freedom)
        effects = torch.cat(_effects(ways, places_in(flow), size))
        weights = belief / (1 + (wanted - fit).square().sum(1) / outlier**2).square()
        amounts = _least_squares(effects, wanted.flatten(1), weights.repeat(1, 2))
        fit = (amounts @ effects.T).view_as(wanted)
    return _as_homographies(amounts @ ways)


def refined(guesses: Tensor, frame: Tensor, others: Tensor) -> Tensor:
    """Improve homographies from one frame to others, by comparing the pictures themselves.

    Each has two channels: its grey, and where that is known. A guess that has followed something
    in the scene, and not the camera, gives way to one that starts from no motion at all.
    """
    height, width = frame.shape[-2:]
    finest = max((height * width / _FINEST) ** 0.5, 1)
    both, count = torch.cat([frame, others]), len(others)
    homographies = torch.cat([guesses, _as_homographies(torch.zeros_like(guesses))])
    for turn, (freedom, reduction) in enumerate(_PICTURE_ROUNDS, 1):
        size = [max(round(side / finest / reduction), 2) for side in (height, width)]
        small = blur(interpolate(both, size, mode="bilinear", antialias=True))
        moving = small[1:].repeat(len(homographies) // count, 1, 1, 1)
        homographies, fits = _improved(homographies, small[:1], moving, freedom)
        if turn == _RIVAL_ROUNDS:
            guessed, from_rest = homographies.chunk(2)
            homographies = from_rest.where((fits[count:] > fits[:count])[:, None, None], guessed)
    return homographies


def _improved(
    homographies: Tensor, frame: Tensor, others: Tensor, freedom: int
) -> tuple[Tensor, Tensor]:
    """Take some Gauss–Newton steps, and give the share of the overlap that then fits."""
    (own, known), (dy, dx) = frame[0].flatten(1), slopes(frame[:, :1])
    ways, places = _ways(frame, frame.shape[-2:], freedom), places_in(frame)
    down, across = _effects(ways, places, frame.shape[-2:])
    effects = down * dy.view(-1, 1) + across * dx.view(-1, 1)
    for _ in range(_STEPS):
        moved = sample(others, grid_through(homographies, places), outside="zeros")
        errors, overlap = own - moved[:, 0].flatten(1), (known * moved[:, 1].flatten(1)) ** 16
        # What moves in the scene differs all over, and not only at its edges.
        nearby = blur(errors.square().mul_(overlap).view_as(moved[:, :1])).flatten(1)
        weights = overlap / (1 + nearby / _OUTLIER**2).square()
        amounts = _least_squares(effects, errors, weights)
        homographies = homographies @ _as_homographies(amounts @ ways)
    return homographies, weights.sum(1) / (overlap.sum(1) + _LEAST_OVERLAP * len(own))


def inverted(homographies: Tensor) -> Tensor:
    """Invert by cofactors. A homography's scale is free, so its last entry is made 1."""
    adjugate = torch.linalg.cross(homographies.roll(-1, -2), homographies.roll(-2, -2)).mT
    return adjugate / adjugate[..., 2:, 2:]


def places_in(images: Tensor, margins: tuple[int, int] = (0, 0)) -> Tensor:
    """Give the ``(H, W, 2)`` place of each pixel, and of so many more rows and columns a side."""
    rows, columns = (
        (2 * torch.arange(-more, size + more, device=images.device).to(images.dtype) + 1) / size - 1
        for size, more in zip(images.shape[-2:], margins, strict=True)
    )
    return torch.stack(torch.meshgrid(columns, rows, indexing="xy"), -1)


def grid_through(homographies: Tensor, places: Tensor) -> Tensor:
    """Move ``(H, W, 2)`` places by each homography, which gives a grid for `flow.sample`."""
    moved = homographies @ pad(places.flatten(0, 1), (0, 1), value=1).T
    # What would lie behind the camera goes far outside the frame.
    grid = (moved[:, :2] / moved[:, 2:].clamp(min=1e-3)).nan_to_num_(_FAR).clamp_(-_FAR, _FAR)
    return grid.mT.unflatten(1, places.shape[:2])


def _ways(like: Tensor, size: tuple[int, ...], count: int) -> Tensor:
    """Give the first ``count`` ways in which a homography can change, as ``(count, 9)`` entries."""
    aspect = size[0] / size[1]
    ways = [
        [0, 0, 1, 0, 0, 0, 0, 0, 0],  # two shifts
        [0, 0, 0, 0, 0, 1, 0, 0, 0],
        [1, 0, 0, 0, 1, 0, 0, 0, 0],  # a zoom and a turn
        [0, aspect, 0, -1 / aspect, 0, 0, 0, 0, 0],
        [1, 0, 0, 0, -1, 0, 0, 0, 0],  # a stretch and a shear
        [0, aspect, 0, 1 / aspect, 0, 0, 0, 0, 0],
        [0, 0, 0, 0, 0, 0, 1, 0, 0],  # two tilts
        [0, 0, 0, 0, 0, 0, 0, 1, 0],
    ]
    return torch.tensor(ways[:count], dtype=like.dtype, device="cpu").to(like.device)


def _effects(ways: Tensor, places: Tensor, size: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """Give the rows and columns, of a frame of this size, by which each way moves each place."""
    points = pad(places.flatten(0, 1), (0, 1), value=1).T
    moved = ways.view(-1, 3, 3) @ points
    across, down = (moved[:, :2] - points[:2] * moved[:, 2:]).unbind(1)
    return down.T * (size[0] / 2), across.T * (size[1] / 2)


def _least_squares(effects: Tensor, wanted: Tensor, weights: Tensor) -> Tensor:
    """Solve for ``(N, K)`` amounts of ``(P, K)`` effects, given ``(N, P)`` targets and weights."""
    products = (effects[:, :, None] * effects[:, None]).flatten(1)
    normal = (weights @ products).unflatten(1, (effects.shape[1], -1))
    diagonal = normal.diagonal(dim1=1, dim2=2)
    diagonal += _STIFFNESS * diagonal.mean(1, keepdim=True) + 1e-4
    return positive_solve(normal, ((weights * wanted) @ effects)[..., None])[..., 0]


def _as_homographies(changes: Tensor) -> Tensor:
    return changes.view(-1, 3, 3) + torch.eye(3, dtype=changes.dtype, device=changes.device)
