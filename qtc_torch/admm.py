"""One iteration of the paper's Algorithm 3, differentiable, for unrolling and for new variants.

It works towards the least ``Σ g(σ(L(T))) − ⟨G, T⟩ + λ ‖C(T)‖₁`` that agrees with the observed
pixels, where ``g`` is the penalty, ``L`` the transform along time, ``C`` the QTDCT and ``G`` the
truncation term. The QTDCT's unit factor cancels in the thresholding, so it is left out.

>>> import torch
>>> data, observed = torch.rand(2, 5, 6, 4), torch.rand(2, 5, 6, 1) < 0.5
>>> beta = torch.tensor(2.0, requires_grad=True)
>>> state = step(start(data * observed), data, observed, beta=beta, sparsity=0.05)
>>> state.h.sum().backward()
>>> bool(beta.grad.isfinite())
True
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .linalg import Logarithmic, Penalty, tensor_prox
from .linalg._penalties import shrink_modulus
from .linalg._transforms import Transform, dct

__all__ = ["State", "start", "step"]

_PAPER_PENALTY = Logarithmic()
_Prox = Callable[[Tensor, Tensor | float], Tensor]


class State(NamedTuple):
    """The paper's variables, each ``(..., T, H, W, 4)``; leading axes are a batch."""

    t: Tensor  #: the low-rank estimate
    h: Tensor  #: its copy that holds the observed pixels: the completed video
    s: Tensor  #: its sparse DCT
    y: Tensor  #: the multiplier of T = H
    z: Tensor  #: the multiplier of S = C(T)


def start(estimate: Tensor) -> State:
    """The state that begins at ``estimate``, with zero multipliers."""
    zero = torch.zeros_like(estimate)
    return State(estimate, estimate, dct(estimate, order=3), zero, zero)


def step(
    state: State,
    data: Tensor,
    observed: Tensor,
    *,
    beta: Tensor | float,
    sparsity: Tensor | float,
    penalty: Penalty = _PAPER_PENALTY,
    transform: Transform = "dct",
    truncation: Tensor | None = None,
    relaxation: float = 1.0,
    route: str = "auto",
) -> State:
    """Update T, S, H, Y and Z once; nothing is changed in place.

    ``observed`` is boolean and broadcasts to ``data``. ``beta`` and ``sparsity`` (λ) are numbers
    or scalar tensors. ``truncation`` is the paper's ``Aᴴ ⋆QT B``. ``transform`` must be unitary.
    """

    def low_rank(x: Tensor, tau: Tensor | float) -> Tensor:
        return tensor_prox(x, tau, penalty, transform, route=route, order=3)

    return _advance(state, data, observed, low_rank, beta, sparsity, truncation, relaxation)


def _advance(
    state: State,
    data: Tensor,
    observed: Tensor,
    low_rank: _Prox,
    beta: Tensor | float,
    sparsity: Tensor | float,
    truncation: Tensor | None,
    relaxation: float,
) -> State:
    # Sums are taken in place on fresh results, as asking for memory costs more than adding.
    y, z = state.y / beta, state.z / beta
    target = dct(state.s + z, inverse=True, order=3).add_(state.h).sub_(y).mul_(0.5)
    t = low_rank(target, 1 / (2 * beta))
    # Over-relaxation: the other variables see a step past T. At 1 this is the paper's update.
    ahead = y.add_(t, alpha=relaxation).add_(state.h, alpha=1 - relaxation)
    spectrum = z.neg_().add_(dct(t, order=3), alpha=relaxation).add_(state.s, alpha=1 - relaxation)
    s = shrink_modulus(spectrum, sparsity / beta)
    h = torch.where(observed, data, ahead if truncation is None else ahead + truncation / beta)
    return State(t, h, s, (ahead - h).mul_(beta), (s - spectrum).mul_(beta))
