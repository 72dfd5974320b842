"""Backward passes that stay finite and right at repeated and zero singular values.

Torch differentiates singular vectors by dividing by gaps between singular values, and in a
complex adjoint every value has a twin. Functions of the values alone need no such division.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from . import _decompose


def rounding_level(s: Tensor) -> Tensor:
    """The size of the rounding error in descending singular values."""
    return 4 * s.shape[-1] ** 0.5 * torch.finfo(s.dtype).eps * s[..., :1]


class SpectralMap(torch.autograd.Function):
    """``X ↦ U f(S) Vᴴ``.

    In the singular basis its derivative scales the Hermitian part of a perturbation by
    ``(fᵢ − fⱼ)/(sᵢ − sⱼ)``, the skew part by ``(fᵢ + fⱼ)/(sᵢ + sⱼ)``, and what lies outside the
    basis by ``fᵢ/sᵢ``. Each quotient tends to ``f′`` where its denominator vanishes.
    """

    @staticmethod
    def forward(
        ctx: Any, matrix: Tensor, f: Tensor, slope: Tensor, u: Tensor, s: Tensor, vh: Tensor
    ) -> Tensor:
        ctx.save_for_backward(f, slope, u, s, vh)
        return (u * f[..., None, :]) @ vh

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        f, slope, u, s, vh = ctx.saved_tensors
        noise = rounding_level(s)
        sums, gaps = _sums(s), _gaps(s)
        close = noise[..., None] + torch.finfo(s.dtype).eps ** 0.5 * sums / 2
        hermitian = torch.where(gaps.abs() > close, _gaps(f) / gaps, _sums(slope) / 2)
        skew = torch.where(sums > noise[..., None], _sums(f) / sums, _sums(slope) / 2)
        gain = torch.where(s > noise, f / s, slope)

        left, right = u.mH @ grad, grad @ vh.mH
        core = left @ vh.mH
        inside = (hermitian * (core + core.mH) + skew * (core - core.mH)) / 2
        to_matrix = u @ (inside @ vh + gain[..., None] * (left - core @ vh))
        to_matrix = to_matrix + ((right - u @ core) * gain[..., None, :]) @ vh
        return to_matrix, core.diagonal(dim1=-2, dim2=-1).real, None, None, None, None


class SingularValues(torch.autograd.Function):
    """Singular values whose ties share their gradient and whose zeros pass none.

    Where a norm has a kink, that is its smallest subgradient, whichever basis the SVD chose.
    """

    @staticmethod
    def forward(ctx: Any, matrix: Tensor) -> Tensor:
        u, s, vh = _decompose.svd(matrix)
        ctx.save_for_backward(u, s, vh)
        return s

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        u, s, vh = ctx.saved_tensors
        noise = rounding_level(s)
        ties = (_gaps(s).abs() <= noise[..., None]).to(s.dtype)
        grad = torch.where(s > noise, grad, 0)
        shared = (ties * grad[..., None, :]).sum(-1) / ties.sum(-1)
        return (u * shared[..., None, :]) @ vh


def _sums(values: Tensor) -> Tensor:
    return values[..., :, None] + values[..., None, :]


def _gaps(values: Tensor) -> Tensor:
    return values[..., :, None] - values[..., None, :]
