"""Carrying edges through places that no frame shows, by diffusing along them."""

from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._vision.filters import blur, enlarged, pooled, slopes
from ...._vision.pyramids import pyramid_fill

# Tuned on text and logos over suzie, container and bus, and on large holes in 432×240 clips.
_CONTRAST = 1 / 255  # a slope above this is an edge, and slows the diffusion across it
_BLUR = 0.5  # of a 3×3 mean, before slopes are taken; more would lose fine texture
_CYCLES = 5  # times that the edges of a thin hole are estimated anew
_STEPS = 30  # steps of diffusion in each cycle
_STEP_SIZE = 0.4  # the time that each step covers, for a diffusivity of 1
_CHECKERS = 0.05  # the weight that damps a checkered pattern, in a thin hole
_WIDE_STEPS = 70  # steps of diffusion in a wide hole
_WIDE_CHECKERS = 0.01  # the weight that damps a checkered pattern there
_DIRECTION_BLUR = 4  # cells on each side over which a direction is averaged
_DIRECTION_CONFIDENCE = 0.4  # the weight of a known cell's direction against the coarser scale's
_ANISOTROPY = 7.0  # the power that makes diffusion across a clear direction slow
_NO_LINE = 2e-4  # squared slopes well below this have no direction, as in a sky


def continue_edges(frames: Tensor, hidden: Tensor) -> Tensor:
    """Edge-enhancing diffusion, for thin holes. It starts from the fill in ``(T, 3, H, W)``."""
    for _ in range(_CYCLES):
        blurred = pad(frames.lerp(blur(frames), _BLUR), (1, 1, 1, 1), "replicate")
        along, down = blurred.diff(dim=3), blurred.diff(dim=2)
        dx, dy = (along[:, :, 1:] + along[:, :, :-1]) / 2, (down[..., 1:] + down[..., :-1]) / 2
        xx, yy, xy = ((a * b).mean(1, keepdim=True) for a, b in ((dx, dx), (dy, dy), (dx, dy)))
        slope = xx + yy + 1e-12
        held = (1 - (1 + slope / _CONTRAST**2).rsqrt()) / slope
        diffusivity = torch.cat([1 - held * xx, 1 - held * yy, -held * xy], 1)
        frames = _diffused(frames, hidden.to(frames.dtype), diffusivity, _STEPS, _CHECKERS)
    return frames


def continue_structure(frames: Tensor, confidence: Tensor, scale: int) -> Tensor:
    """Spread ``frames`` into wide holes along the prevailing lines, by their confidence.

    A horizon or a wall's courses cross a hole that local slopes know nothing of, so the direction
    is that of the surroundings, filled inwards. It works on cells of ``scale`` pixels.
    """
    shares = pooled(confidence, scale)
    start = pyramid_fill(pooled(frames * confidence, scale), shares)
    dy, dx = slopes(start)
    sure = blur(shares) ** 4
    products = [(a * b).mean(1, keepdim=True) * sure for a, b in ((dx, dx), (dy, dy), (dx, dy))]
    sums = blur(torch.cat([*products, sure], 1) * _DIRECTION_CONFIDENCE, _DIRECTION_BLUR)
    tensor = pyramid_fill(sums[:, :3], sums[:, 3:])
    corners = pad(tensor, (1, 1, 1, 1), "replicate")
    xx, yy, xy = (corners[..., 1:, 1:] + corners[..., :-1, :-1]).split(1, 1)
    # With eigenvalues a ≥ b, the diffusivity across the lines is (b / a) to a tuned power.
    gap = ((xx - yy).square() + 4 * xy.square()).sqrt() + 1e-12
    across = ((xx + yy - gap + _NO_LINE).clamp(min=0) / (xx + yy + gap + _NO_LINE)) ** _ANISOTROPY
    held = (1 - across) / (2 * gap)
    # Nothing may flow over the frame's edge along a slanted line, or the diffusion runs away there.
    slant = pad((-2 * held * xy)[..., 1:-1, 1:-1], (1, 1, 1, 1))
    diffusivity = torch.cat([1 - held * (gap + xx - yy), 1 - held * (gap - xx + yy), slant], 1)
    cells = _diffused(start, (1 - shares) ** 2, diffusivity, _WIDE_STEPS, _WIDE_CHECKERS)
    return enlarged(cells, scale, frames.shape[-2:])


def _diffused(
    frames: Tensor, free: Tensor, diffusivity: Tensor, steps: int, checkers: float
) -> Tensor:
    """Run ``∂x = div(D ∇x)`` where ``free`` is 1; where it is less, hold on to ``frames``.

    ``diffusivity`` is ``(T, 3, H + 1, W + 1)``: D's xx, yy and xy between each four pixels.
    """
    height, width = frames.shape[-2:]
    stencil = {at: _STEP_SIZE * free * w for at, w in _stencil(diffusivity, checkers).items()}
    stencil[0, 0] += free
    anchor = frames * (1 - free)
    x = previous = frames
    for step in range(steps):
        padded, moved = pad(x, (1, 1, 1, 1), "replicate"), anchor.clone()
        for (dy, dx), weight in stencil.items():
            moved.addcmul_(weight, padded[..., 1 + dy : 1 + dy + height, 1 + dx : 1 + dx + width])
        # With this extrapolation n steps diffuse as far as about n²/3 plain ones.
        previous, x = x, previous.lerp(moved, (4 * step + 2) / (2 * step + 3))
    return x


def _stencil(cells: Tensor, damping: float) -> dict[tuple[int, int], Tensor]:
    """Give the weights of ``div(D ∇x)`` at each offset, from the four cells around a pixel.

    ``damping`` acts on the chequered pattern, which has no slope at a cell's centre.
    """
    height, width = (size - 1 for size in cells.shape[-2:])
    weights: dict[tuple[int, int], Tensor] = {}
    for dy, dx in product((-1, 1), repeat=2):
        xx, yy, xy = cells.narrow(2, int(dy > 0), height).narrow(3, int(dx > 0), width).split(1, 1)
        checkers = damping * (xx + yy)
        diagonal = (xx + yy) / 4 + dy * dx * xy / 2 - checkers
        for offset, weight in (
            ((0, dx), checkers + (xx - yy) / 4),
            ((dy, 0), checkers - (xx - yy) / 4),
            ((dy, dx), diagonal),
            ((0, 0), -diagonal - 2 * checkers),
        ):
            weights[offset] = weights.get(offset, 0) + weight
    return weights
