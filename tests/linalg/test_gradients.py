import pytest
import torch
from torch.autograd import gradcheck

from qtc_torch import linalg


@pytest.fixture(params=["identity", "deficient", "repeated", "zero", "tall", "wide"])
def matrix(request, with_spectrum, randn, device):
    identity = torch.nn.functional.pad(torch.eye(3)[..., None], (0, 3)).to(device, torch.float64)
    return {
        "identity": identity,
        "deficient": with_spectrum([2, 0, 0], 3, 4),
        "repeated": with_spectrum([2, 2, 0.1], 4, 3),
        "zero": 0 * identity,
        "tall": randn(4, 2, 4),
        "wide": randn(2, 3, 4),
    }[request.param]


def variables(like, *values):
    return [torch.as_tensor(value).to(like).clone().requires_grad_() for value in values]


def as_tensor(matrix):
    return linalg.from_transform_domain(torch.stack([matrix, 1.5 * matrix]))


def test_matrix_thresholding(matrix):
    assert gradcheck(linalg.svt, variables(matrix, matrix, 0.3))
    assert gradcheck(linalg.log_svt, variables(matrix, matrix, 0.3, 0.8))


@pytest.mark.slow
def test_tensor_thresholding(matrix):
    assert gradcheck(linalg.qtsvt, variables(matrix, as_tensor(matrix), [0.3, 0.4]))
    assert gradcheck(linalg.qtlsvt, variables(matrix, as_tensor(matrix), 0.3, 0.8))


def test_norms(matrix):
    assert gradcheck(linalg.qtnn, variables(matrix, as_tensor(matrix)))
    assert gradcheck(linalg.qtln, variables(matrix, as_tensor(matrix), 0.8))


@pytest.mark.parametrize(("values", "rank"), [([3, 1, 1], 1), ([2, 2, 0], 2), ([3, 2, 1], 1)])
def test_the_truncated_norm(values, rank, with_spectrum):
    q = as_tensor(with_spectrum(values, 3, 4))
    assert gradcheck(lambda q: linalg.qt_rnn(q, rank), variables(q, q))


def test_kinks_have_finite_gradients(matrix, dtype):
    (q,) = variables(matrix.to(dtype), as_tensor(matrix))
    (linalg.qtln(q, p=0.5) + linalg.qt_rnn(q, 1) + linalg.qtsvt(q, 1.0).sum()).backward()
    assert q.grad.isfinite().all()


def test_single_precision_gradients_match_double(matrix, randn, close):
    weights = randn(*matrix.shape)
    gradients = []
    for q in (*variables(matrix.float(), matrix), *variables(matrix, matrix)):
        (linalg.log_svt(q, 0.3) * weights).sum().backward()
        gradients.append(q.grad)
    close(*gradients, slack=10)
