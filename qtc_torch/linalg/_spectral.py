"""``U f(S) Vᴴ`` for real, complex and adjoint matrices, by SVD or by the Gram matrix."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from .._base.devices import on_gpu
from . import _decompose
from ._gradients import SpectralMap
from ._quaternion import with_bottom_rows
from ._timing import fastest_route

ROUTES = ("auto", "svd", "gram", "fastest")

Shrink = Callable[[Tensor], Tensor]

# Squaring costs a relative error of about eps·σ₁/c, c being the largest value that is shrunk
# to zero. Past this ratio a single-precision Gram matrix is replaced by a double one.
_SINGLE_PRECISION_RANGE = 250.0


def map_singular_values(
    matrix: Tensor, shrink: Shrink, route: str = "auto", *, paired: bool = False
) -> Tensor:
    """Apply ``shrink`` to the descending singular values of each matrix.

    ``paired`` says that the matrix is a complex adjoint: ``shrink`` then sees each value once,
    and only the top block row of the result is computed and returned.
    """
    if route not in ROUTES:
        raise ValueError(f"route must be one of {', '.join(ROUTES)}, got {route!r}")
    copies = 2 if paired else 1
    rows = matrix.shape[-2] // copies

    def on_all(s: Tensor) -> Tensor:
        return shrink(_once(s, copies)).repeat_interleave(copies, -1)

    # Shrinking a trial value tells whether gradients are wanted, and which precision will do.
    well_scaled = None
    if torch.is_grad_enabled() or not on_gpu(matrix):
        bound = torch.linalg.vector_norm(
            torch.view_as_real(matrix.resolve_conj()) if matrix.is_complex() else matrix[..., None],
            dim=(-3, -2, -1),
        )[..., None].expand(*matrix.shape[:-2], min(matrix.shape[-2:]))
        probe = on_all(bound / _SINGLE_PRECISION_RANGE)
        if probe.requires_grad:
            return _differentiable(matrix, on_all, copies)[..., :rows, :]
        well_scaled = ((probe == 0) & (bound > 1e-12) & (bound < 1e12)).all(-1)
    if route == "fastest":
        route = fastest_route(matrix, partial(map_singular_values, matrix, shrink, paired=paired))
    if route == "svd" or (route == "auto" and on_gpu(matrix)):
        u, s, vh = _decompose.svd(matrix)
        return (u[..., :rows, :] * on_all(s)[..., None, :]) @ vh

    wide = matrix.shape[-2] <= matrix.shape[-1]
    s, basis = gram_basis(matrix if wide else matrix.mH, well_scaled, paired)
    s = _once(s, copies).clamp(min=torch.finfo(s.dtype).tiny ** 0.75)
    gain = (shrink(s) / s).repeat_interleave(copies, -1)[..., None, :]
    if wide:
        return ((basis[..., :rows, :] * gain) @ basis.mH) @ matrix
    return ((matrix[..., :rows, :] @ basis) * gain) @ basis.mH


def leading_polar_factor(
    matrix: Tensor, rank: int, route: str = "auto", *, paired: bool = False
) -> Tensor:
    """``Uᵣ Vᵣᴴ``, the gradient of the sum of the ``rank`` largest singular values."""

    def leading(s: Tensor) -> Tensor:
        first = torch.arange(s.shape[-1], device=s.device) < rank
        # Directions of a numerically zero value are arbitrary, so they are left out.
        return (first & (s > (1e-5 * s[..., :1]).clamp(min=1e-10))).to(s.dtype)

    return map_singular_values(matrix.detach(), leading, route, paired=paired)


def _once(s: Tensor, copies: int) -> Tensor:
    """The mean of each value's copies, which rounding could put on both sides of a jump."""
    return s.unflatten(-1, (-1, copies)).mean(-1)


def gram_basis(wide: Tensor, well_scaled: Tensor | None, paired: bool) -> tuple[Tensor, Tensor]:
    """Singular values and left vectors, each matrix in the precision that it needs."""

    def decomposed(part: Tensor) -> tuple[Tensor, Tensor]:
        if paired:
            gram = with_bottom_rows(part[..., : part.shape[-2] // 2, :] @ part.mH)
        else:
            gram = part @ part.mH
        values, vectors = _decompose.eigh(gram)
        return values.clamp(min=0).sqrt().to(wide.real.dtype), vectors.to(wide.dtype)

    # Off the CPU, sorting matrices by precision would need a read from the device.
    if well_scaled is None or on_gpu(wide) or wide.real.dtype == torch.float64:
        return decomposed(_decompose.widened(wide))
    if well_scaled.all():
        return decomposed(wide)
    s = wide.real.new_empty(wide.shape[:-1])
    basis = wide.new_empty((*wide.shape[:-1], wide.shape[-2]))
    s[well_scaled], basis[well_scaled] = decomposed(wide[well_scaled])
    s[~well_scaled], basis[~well_scaled] = decomposed(_decompose.widened(wide[~well_scaled]))
    return s, basis


def _differentiable(matrix: Tensor, shrink: Shrink, copies: int) -> Tensor:
    u, s, vh = _decompose.svd(matrix.detach())
    variable = s.clone().requires_grad_()
    (slope,) = torch.autograd.grad(shrink(variable).sum(), variable)
    s = _once(s, copies).repeat_interleave(copies, -1)
    # Autograd carries on from `shrink(s)` to the threshold and the penalty's own parameters.
    return SpectralMap.apply(matrix, shrink(s), slope, u, s, vh)
