"""Withholding observed pixels in the shape of the real damage, to judge a fill without truth."""

import torch
from torch import Tensor
from torch.nn.functional import max_pool3d

from ._problem import Problem

# Scattered pixels are withheld sparingly, as each one lost makes the problem harder.
_SCATTERED_SHARE = 0.04  # of the observed pixels, where single ones are withheld
_SHAPED_SHARE = 0.12  # of the observed pixels, where whole holes are
# Shares of each axis by which the real damage is moved onto observed pixels.
_SHIFTS = ((0.37, 0.41, 0.29), (0.21, 0.73, 0.61), (0.56, 0.23, 0.13), (0.83, 0.57, 0.79))


def withhold(observed: Tensor, seed: int = 0, amount: float = 1.0) -> Tensor:
    """A subset of ``observed``, as ``(T, H, W, 1)``: the damage moved elsewhere, and thinned."""
    known = observed.any(-1)
    missing = ~observed.all(-1)
    near_damage = max_pool3d(missing[None].float(), (1, 3, 3), 1, (0, 1, 1))[0] > 0
    near_damage |= missing.roll(1, 0) | missing.roll(-1, 0)
    moved = []
    for shares in _SHIFTS:
        shift = [
            max(1, round((s + 0.17 * seed) * n)) for s, n in zip(shares, known.shape, strict=True)
        ]
        moved.append(missing.roll(shift, (0, 1, 2)) & known)
    # A copy that touches the real damage would make a larger hole than any real one.
    clear = torch.stack([2 * (copy & ~near_damage).sum() + copy.sum() for copy in moved])
    candidates = torch.stack(moved).index_select(0, clear.argmax()[None])[0]

    cell = _cell(missing)
    share = _SCATTERED_SHARE if max(cell) == 1 else _SHAPED_SHARE
    keep = amount * share * known.sum() / candidates.sum().clamp(min=1)
    return (candidates & (_ranks(known, cell, seed) < keep))[..., None]


def withheld_error(problem: Problem, withheld: Tensor, estimate: Tensor) -> Tensor:
    """The mean squared error of ``estimate`` on the withheld pixels of ``problem``."""
    scored = (withheld & problem.observed).expand_as(estimate)
    return ((estimate - problem.data).square() * scored).sum() / scored.sum().clamp(min=1)


def is_pixelwise(observed: Tensor) -> bool:
    """Whether pixels are missing one by one, and not in blocks, lines or frames."""
    return max(_cell(~observed.all(-1))) == 1


def _cell(missing: Tensor) -> list[int]:
    """A box in which the mask keeps its shape: twice its correlation length on each axis."""
    share = missing.float().mean()
    cell = []
    for axis, size in enumerate(missing.shape):
        flips = missing.diff(dim=axis).float().mean() if size > 1 else share + 1
        length = float(2 * share * (1 - share) / flips.clamp(min=1e-9))
        cell.append(1 if length < 1.5 else min(size, round(2 * length)))
    return cell


def _ranks(like: Tensor, cell: list[int], seed: int) -> Tensor:
    """A value in [0, 1) for each cell, evenly spread so that even a few cells give their share."""
    grid = [-(-size // step) for size, step in zip(like.shape, cell, strict=True)]
    count = grid[0] * grid[1] * grid[2]
    # Drawn on the CPU, so that every device withholds the same pixels.
    order = torch.randperm(count, generator=torch.Generator("cpu").manual_seed(seed), device="cpu")
    ranks = (order.float() / count).view(grid).to(like.device)
    for axis, step in enumerate(cell):
        ranks = ranks.index_select(axis, torch.arange(like.shape[axis], device=like.device) // step)
    return ranks
