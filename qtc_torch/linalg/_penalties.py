"""Scalar penalties on singular values, each with a value and a proximal map."""

import math
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import torch
from torch import Tensor


@runtime_checkable
class Penalty(Protocol):
    """A penalty ``g`` on one singular value. Write both methods in element-wise torch code."""

    def value(self, s: Tensor) -> Tensor:
        """``g(s)``."""

    def prox(self, s: Tensor, tau: Tensor | float) -> Tensor:
        """The ``a ≥ 0`` that minimises ``tau g(a) + (a − s)² / 2``."""


@dataclass(frozen=True)
class Nuclear:
    """``g(s) = s``, whose prox is soft thresholding."""

    def value(self, s: Tensor) -> Tensor:
        return s

    def prox(self, s: Tensor, tau: Tensor | float) -> Tensor:
        return (s - tau).clamp(min=0)


@dataclass(frozen=True)
class Logarithmic:
    """``g(s) = log(s + ε)``.

    The stationary points of the prox solve ``(a − s)(a + ε) + τ = 0``. The larger root is the
    only local minimum above zero, and is the answer when it costs no more than ``a = 0``.
    """

    epsilon: Tensor | float = 1.0

    def __post_init__(self) -> None:
        if not isinstance(self.epsilon, Tensor) and not 0 < self.epsilon < math.inf:
            raise ValueError(f"epsilon must be positive and finite, got {self.epsilon}")

    def value(self, s: Tensor) -> Tensor:
        return (s + self.epsilon).log()

    def prox(self, s: Tensor, tau: Tensor | float) -> Tensor:
        shifted = s + self.epsilon
        discriminant = shifted.square() - 4 * tau
        real = discriminant > 0
        # This form of the root has no cancellation; the `where` keeps its gradient finite.
        root = (s - 2 * tau / (shifted + torch.where(real, discriminant, 1).sqrt())).clamp(min=0)
        extra_cost = root * (root / 2 - s) + tau * torch.log1p(root / self.epsilon)
        return torch.where(real & (extra_cost <= 0), root, 0)


def shrink_modulus(q: Tensor, tau: Tensor | float) -> Tensor:
    """The prox of ``tau |q|``: each quaternion moves ``tau`` towards zero, and stops there."""
    size = torch.linalg.vector_norm(q, dim=-1, keepdim=True)
    return q * ((size - tau).clamp(min=0) / torch.where(size > 0, size, 1))
