"""Carrying edges through places that no frame shows, by edge-enhancing diffusion."""

from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._vision.motion import blur

_CONTRAST = 1 / 255  # a slope above this is an edge, and slows the diffusion across it
_BLUR = 0.5  # of a 3×3 mean, before slopes are taken; more would lose fine texture
_CYCLES, _STEPS, _STEP_SIZE = 5, 30, 0.4
_CHECKERS = 0.05  # damps the chequered pattern, which has no slope at a cell's centre


def continue_edges(video: Tensor, hidden: Tensor) -> Tensor:
    """Diffuse the ``(H, W)`` hidden pixels of each frame along its edges, and hardly across."""
    _, height, width, _ = video.shape
    pixels = hidden.flatten().argsort(descending=True, stable=True)[: int(hidden.sum())]
    rows, columns = pixels // width, pixels % width
    neighbours = {
        (dy, dx): (rows + dy).clamp(0, height - 1) * width + (columns + dx).clamp(0, width - 1)
        for dy, dx in product((-1, 0, 1), repeat=2)
    }
    image = video.permute(1, 2, 0, 3).clone(memory_format=torch.contiguous_format)
    flat = image.flatten(0, 1)
    for _ in range(_CYCLES):
        stencil = _stencil(_diffusivity(image), rows, columns)
        x = previous = flat.index_select(0, pixels)
        for step in range(_STEPS):
            moved = x.clone()
            for offset, weight in stencil.items():
                moved.addcmul_(weight, flat.index_select(0, neighbours[offset]), value=_STEP_SIZE)
            # With this extrapolation n steps diffuse as far as about n²/3 plain ones.
            previous, x = x, previous.lerp(moved, (4 * step + 2) / (2 * step + 3))
            flat.index_copy_(0, pixels, x)
    return image.permute(2, 0, 1, 3).contiguous()


def _diffusivity(image: Tensor) -> Tensor:
    """``(H + 1, W + 1, T, 3)``: the tensor's xx, yy and xy in each cell between four pixels."""
    frames = image.permute(2, 3, 0, 1).contiguous()
    blurred = pad(frames.lerp(blur(frames), _BLUR), (1, 1, 1, 1), "replicate")
    along, down = blurred.diff(dim=3), blurred.diff(dim=2)
    dx, dy = (along[:, :, 1:] + along[:, :, :-1]) / 2, (down[..., 1:] + down[..., :-1]) / 2
    xx, yy, xy = ((a * b).mean(1) for a, b in ((dx, dx), (dy, dy), (dx, dy)))
    slope = xx + yy + 1e-12
    held = (1 - (1 + slope / _CONTRAST**2).rsqrt()) / slope
    return torch.stack([1 - held * xx, 1 - held * yy, -held * xy], -1).movedim(0, 2)


def _stencil(cells: Tensor, rows: Tensor, columns: Tensor) -> dict[tuple[int, int], Tensor]:
    """The ``(K, T, 1)`` weights of ``div(D ∇x)`` at each offset, from the four cells around."""
    flat = cells.flatten(0, 1)
    weights: dict[tuple[int, int], Tensor] = {}
    for dy, dx in product((-1, 1), repeat=2):
        cell = (rows + int(dy > 0)) * cells.shape[1] + columns + int(dx > 0)
        xx, yy, xy = flat.index_select(0, cell).split(1, -1)
        checkers = _CHECKERS * (xx + yy)
        diagonal = (xx + yy) / 4 + dy * dx * xy / 2 - checkers
        for offset, weight in (
            ((0, dx), checkers + (xx - yy) / 4),
            ((dy, 0), checkers - (xx - yy) / 4),
            ((dy, dx), diagonal),
            ((0, 0), -diagonal - 2 * checkers),
        ):
            weights[offset] = weights.get(offset, 0) + weight
    return weights
