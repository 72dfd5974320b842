import pytest
import torch

from qtc_torch import linalg


@pytest.fixture
def with_spectrum(randn):
    """Quaternion matrices of given singular values, built from reflections and not by qsvd."""

    def unitary(size, batch):
        matrix = torch.eye(2 * size, dtype=torch.complex128, device=randn(1).device)
        for _ in range(size):
            v = linalg.adjoint(randn(*batch, size, 1, 4))
            matrix = matrix - 4 * v @ (v.mH @ matrix) / v.abs().square().sum((-2, -1), keepdim=True)
        return linalg.from_adjoint(matrix)

    def build(values, rows, columns, batch=()):
        u, v = unitary(rows, batch), unitary(columns, batch)
        count = len(values)
        scaled = u[..., :count, :] * torch.as_tensor(values, dtype=u.dtype).to(u.device)[:, None]
        return linalg.matmul(scaled, v[..., :count, :, :])

    return build
