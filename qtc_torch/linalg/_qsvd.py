"""The quaternion singular value decomposition."""

import torch
from torch import Tensor

from . import _decompose
from ._quaternion import adjoint, check_quaternion, conjugate_transpose, from_pair


@torch.no_grad()
def qsvd(q: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The reduced SVD ``Q = U diag(s) Vᴴ`` of each quaternion matrix in ``(..., M, N, 4)``.

    With ``K = min(M, N)``, returns ``u (..., M, K, 4)``, ``s (..., K)``, real and descending,
    and ``vh (..., K, N, 4)``. They carry no gradient; `svt` and the norms do.

    Every second singular vector of the complex adjoint is a quaternion basis only when the
    singular values are distinct. So ``V`` is drawn from all of them by pivoted Gram–Schmidt,
    and ``U`` is ``Q V`` made orthonormal.

    >>> u, s, vh = qsvd(torch.ones(3, 2, 4))
    >>> s.round(decimals=3)
    tensor([4.8990, 0.0000])
    """
    check_quaternion(q, 2)
    if q.shape[-3] < q.shape[-2]:
        v, s, uh = qsvd(conjugate_transpose(q))
        return conjugate_transpose(uh), s, conjugate_transpose(v)
    matrix = adjoint(q)
    _, doubled, vh = _decompose.svd(matrix)
    s = doubled.unflatten(-1, (-1, 2)).mean(-1)
    v = _right_vectors(vh.mH)
    largest = torch.where(s[..., :1] > 0, s[..., :1], 1)[..., None]
    u = _orthonormalised((matrix / largest) @ v)
    return _to_quaternion(u), s, conjugate_transpose(_to_quaternion(v))


def _right_vectors(candidates: Tensor) -> Tensor:
    """One complex column for each quaternion vector, in order of singular value."""
    basis = candidates[..., :0]
    for count in range(2, candidates.shape[-1] + 1, 2):
        # The first `count` candidates always reach two dimensions beyond the basis.
        best = _length(candidates[..., :count]).argmax(-1, keepdim=True)
        basis = _extended(basis, candidates.gather(-1, best.expand(*candidates.shape[:-1], 1)))
        candidates = _outside(basis[..., -2:], candidates)
    return basis[..., ::2]


def _orthonormalised(columns: Tensor) -> Tensor:
    """Gram–Schmidt; a column lost in rounding gives way to the least used coordinate axis."""
    basis = columns[..., :0]
    rows = torch.arange(columns.shape[-2], device=columns.device)[:, None]
    for column in columns.split(1, -1):
        rest = _outside(basis, column)
        spare = rows == basis.abs().square().sum(-1, keepdim=True).argmin(-2, keepdim=True)
        usable = _length(rest) > torch.finfo(columns.dtype).eps
        basis = _extended(basis, torch.where(usable, rest, spare.to(columns.dtype)))
    return basis[..., ::2]


def _extended(basis: Tensor, column: Tensor) -> Tensor:
    """Append both adjoint columns of the unit quaternion vector that ``column`` adds."""
    for _ in range(2):
        column = _outside(basis, column)
        column = column / _length(column)
    top, bottom = column.chunk(2, -2)
    return torch.cat([basis, column, torch.cat([-bottom, top], -2).conj()], -1)


def _outside(basis: Tensor, columns: Tensor) -> Tensor:
    return columns - basis @ (basis.mH @ columns)


def _length(columns: Tensor) -> Tensor:
    return torch.linalg.vector_norm(columns, dim=-2, keepdim=True)


def _to_quaternion(columns: Tensor) -> Tensor:
    top, bottom = columns.chunk(2, -2)
    return from_pair(top, -bottom.conj())
