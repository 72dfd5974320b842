import pytest
import torch
from scipy.spatial.transform import Rotation

from qtc_torch import linalg


def test_hamilton_product_composes_rotations_as_scipy_does(randn, close, dtype):
    p, q = (x / linalg.modulus(x)[:, None] for x in randn(2, 9, 4, dtype=dtype))
    first, second = (Rotation.from_quat(x.cpu().roll(-1, -1).numpy()) for x in (p, q))
    close(linalg.hamilton(p, q), torch.tensor((first * second).as_quat()).roll(1, -1))


def test_a_quaternion_times_its_conjugate_is_its_squared_modulus(randn, close):
    q = randn(5, 4)
    expected = torch.nn.functional.pad(linalg.modulus(q)[:, None] ** 2, (0, 3))
    close(linalg.hamilton(q, linalg.conjugate(q)), expected)


def test_matmul_is_a_sum_of_hamilton_products(randn, close, dtype):
    p, q = randn(2, 3, 5, 4, dtype=dtype), randn(5, 2, 4, dtype=dtype)
    close(linalg.matmul(p, q), linalg.hamilton(p[..., None, :], q).sum(-3))


def test_the_adjoint_keeps_products_and_transposes(randn, close):
    p, q = randn(3, 5, 4), randn(5, 2, 4)
    close(linalg.adjoint(linalg.matmul(p, q)), linalg.adjoint(p) @ linalg.adjoint(q))
    close(linalg.adjoint(linalg.conjugate_transpose(p)), linalg.adjoint(p).mH)
    assert torch.equal(linalg.from_adjoint(linalg.adjoint(p)), p)


def test_what_is_not_a_quaternion_is_refused():
    with pytest.raises(ValueError, match="last of size 4"):
        linalg.qsvd(torch.zeros(3, 3, 3))
    with pytest.raises(TypeError, match="int64"):
        linalg.conjugate(torch.zeros(4, dtype=torch.int64))
    with pytest.raises(ValueError, match="cannot multiply"):
        linalg.matmul(torch.zeros(2, 3, 4), torch.zeros(2, 3, 4))
