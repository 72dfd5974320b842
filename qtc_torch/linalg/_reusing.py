"""Thresholding that keeps its singular vectors for a few calls, for the ADMM loop on the CPU."""

import torch
from torch import Tensor

from ._penalties import Penalty
from ._quaternion import with_bottom_rows
from ._spectral import gram_basis


class ReusedBasis:
    """The prox of wide ``(K, M, N)`` matrices: real ones, or the top rows of complex adjoints."""

    def __init__(self, penalty: Penalty, rounding: float) -> None:
        """``rounding`` is the RMS error that working in single precision may add."""
        self.penalty, self.rounding = penalty, rounding
        self.removed = 0.0  #: the norm of what the last decomposition's thresholding took away

    def decompose(self, top: Tensor, tau: Tensor | float) -> Tensor:
        """The true prox, whose left singular vectors ``U`` are kept."""
        matrix = _whole(top)
        s, self.basis = gram_basis(matrix, self._single_will_do(top, tau), paired=top.is_complex())
        s = s.view(*top.shape[:2], -1).mean(-1)
        self.removed = float(torch.linalg.vector_norm(s - self.penalty.prox(s, tau)))
        self.filter = self._scaled_basis(s, tau) @ self.basis.mH
        return self.filter @ matrix

    def shrink_rows(self, top: Tensor, tau: Tensor | float) -> Tensor:
        """Shrink the rows of ``Uᴴ A`` as if their norms were the singular values.

        A concave penalty is never less on those norms than on the singular values. So this is
        the exact prox of an upper bound, and errs by no more than the two proxes remove.
        """
        rows = self.basis.mH @ _whole(top)
        norms = torch.linalg.vector_norm(_real(rows).reshape(*top.shape[:2], -1), dim=-1)
        return self._scaled_basis(norms * (top.shape[1] / rows.shape[1]) ** 0.5, tau) @ rows

    def repeat(self, top: Tensor) -> Tensor:
        """Apply the last ``U g Uᴴ`` again, in one product.

        Neither it nor a convex prox lengthens a difference, so at the same threshold they are
        apart by at most twice the distance that the matrix has moved since `decompose`.
        """
        return self.filter @ _whole(top)

    def _scaled_basis(self, s: Tensor, tau: Tensor | float) -> Tensor:
        s, copies = s.clamp(min=1e-20), self.basis.shape[1] // s.shape[1]
        gain = (self.penalty.prox(s, tau) / s).repeat_interleave(copies, 1)
        return self.basis[:, : s.shape[1]] * gain[:, None]

    def _single_will_do(self, top: Tensor, tau: Tensor | float) -> Tensor:
        """Rounding moves each σ² by about eps σ₁², and so a σ at the threshold c by that / 2c."""
        allowed = max(self.rounding, 1e-6) * top.shape[-1] ** 0.5
        squares = torch.linalg.vector_norm(_real(top).flatten(1), dim=1).square()
        least = squares * (torch.finfo(torch.float32).eps / (2 * allowed))
        return (self.penalty.prox(least[:, None], tau)[:, 0] == 0) | (least < allowed)


def _whole(top: Tensor) -> Tensor:
    return with_bottom_rows(top) if top.is_complex() else top


def _real(x: Tensor) -> Tensor:
    return torch.view_as_real(x) if x.is_complex() else x
