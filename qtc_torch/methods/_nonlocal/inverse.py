"""Inverting many small positive definite matrices."""

import torch
from torch import Tensor

from ..._base.devices import on_gpu


def positive_inverse(matrices: Tensor) -> Tensor:
    # The adjoint is the same matrix, already laid out as LAPACK wants it.
    factor = torch.linalg.cholesky_ex(matrices.mH).L
    if not on_gpu(factor):
        return torch.cholesky_inverse(factor).mH
    # That would read a status from the device, and these do not.
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
    return inverse.mH @ inverse
