"""Muon for convolutions: momentum, with each layer's update made orthogonal.

It reaches a given loss in far fewer steps than Adam, which is what a CPU needs. `torch.optim.Muon`
takes only matrices, and works in bfloat16, which many CPUs emulate slowly.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM = 0.95  # the share of the last step's mean gradient that is kept
_DECAY = 0.02  # the weight decay, for a learning rate of 1
_NEWTON_SCHULZ = (3.4445, -4.775, 2.0315)  # the coefficients of Keller Jordan's quintic
_ROUNDS = 5  # times that it is applied


class Muon(torch.optim.Optimizer):
    def __init__(self, kernels: Iterable[Tensor], lr: float) -> None:
        super().__init__(kernels, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for kernel in group["params"]:
                momentum = self.state[kernel].setdefault("momentum", torch.zeros_like(kernel))
                momentum.lerp_(kernel.grad, 1 - _MOMENTUM)
                update = _orthogonal(kernel.grad.lerp(momentum, _MOMENTUM).flatten(1))
                kernel.mul_(1 - group["lr"] * _DECAY)
                kernel.sub_(update.view(kernel.shape), alpha=group["lr"])


def _orthogonal(matrix: Tensor) -> Tensor:
    """With every singular value brought near 1."""
    a, b, c = _NEWTON_SCHULZ
    matrix = matrix / (matrix.norm() + 1e-12)
    for _ in range(_ROUNDS):
        gram = matrix @ matrix.T
        matrix = a * matrix + (b * gram + c * gram @ gram) @ matrix
    return matrix
