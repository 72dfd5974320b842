import numpy as np
import pytest
import scipy.fft
import torch

from qtc_torch import linalg


@pytest.mark.parametrize("side", ["left", "right"])
def test_qtdct_is_scipys_dct_times_u_and_has_a_true_inverse(side, randn, close, dtype):
    q = randn(3, 5, 6, 4, dtype=dtype)
    plain = torch.tensor(scipy.fft.dctn(q.cpu().numpy(), axes=(0, 1, 2), norm="ortho")).to(q)
    u = q.new_tensor([0, 1, 1, 1]) / 3**0.5
    spectrum = linalg.qtdct(q, side=side)
    close(spectrum, linalg.hamilton(u, plain) if side == "left" else linalg.hamilton(plain, u))
    close(linalg.inverse_qtdct(spectrum, side=side), q)


@pytest.mark.parametrize("axis", [0, 1, 2, -1])
def test_mode_product_follows_its_definition(axis, randn, close):
    q = randn(2, 3, 5, 4)
    matrix = randn(6, q.shape[:-1][axis], 4)
    expected = linalg.hamilton(matrix[:, :, None, None], q.movedim(axis % 3, 0)).sum(1)
    close(linalg.mode_product(q, matrix, axis), expected.movedim(0, axis % 3))
    real = matrix * matrix.new_tensor([1, 0, 0, 0])
    close(linalg.mode_product(q, matrix[..., 0], axis), linalg.mode_product(q, real, axis))


def test_the_dft_product_of_real_tensors_is_circular_convolution(randn, close):
    a, b = randn(5, 2, 3), randn(5, 3, 2)
    expected = torch.stack([sum(a[k] @ b[(t - k) % 5] for k in range(5)) for t in range(5)])
    a, b = (torch.nn.functional.pad(x[..., None], (0, 3)) for x in (a, b))
    close(linalg.qt_product(a, b, "dft")[..., 0] * np.sqrt(5), expected)


@pytest.mark.parametrize("tubes", [(3,), (2, 3)], ids=["order 3", "order 4"])
@pytest.mark.parametrize("transform", ["qdct", "dct", "dft", "identity", "random"])
def test_tqt_svd_rebuilds_a_tensor_of_planted_rank(transform, tubes, randn, close):
    if transform == "random":
        transform = [randn(size, size, 4) for size in tubes]
    q = linalg.qt_product(randn(*tubes, 5, 2, 4), randn(*tubes, 2, 4, 4), transform)
    u, d, vh = linalg.tqt_svd(q, transform)
    close(linalg.qt_product(linalg.qt_product(u, d, transform), vh, transform), q)
    gram = linalg.qt_product(linalg.qt_transpose(u, transform), u, transform)
    identity = torch.eye(8).expand(*tubes, 8, 8)
    close(linalg.adjoint(linalg.to_transform_domain(gram, transform)), identity)
    assert linalg.tqt_rank(q, transform, rtol=1e-9) == 2


def test_norms_of_a_planted_spectrum(with_spectrum, close):
    q = linalg.from_transform_domain(with_spectrum([4, 1, 0], 3, 5, batch=(2,)))
    close(linalg.qtnn(q), 10)
    close(linalg.qt_rnn(q, 1), 2)
    close(linalg.qtln(q, 2.0), 2 * np.log(6 * 3 * 2))
    close(linalg.qtln(q, 1.0, p=0.5), 2 * np.log(3 * 2), slack=1e4)
    assert linalg.tqt_rank(q) == 2


@pytest.mark.parametrize(
    ("prox", "norm"), [(linalg.qtsvt, linalg.qtnn), (linalg.qtlsvt, linalg.qtln)]
)
def test_thresholding_minimises_its_objective(prox, norm, randn):
    q = randn(3, 4, 5, 4)
    best = prox(q, 2.0)
    rivals = torch.cat([best[None], best + 0.02 * randn(50, *q.shape), 0.99 * best[None]])
    costs = 2.0 * norm(rivals, order=3) + (rivals - q).square().sum((1, 2, 3, 4)) / 2
    assert costs.argmin() == 0


def test_order_leaves_leading_axes_as_a_batch(randn, close):
    q = randn(2, 3, 4, 5, 4)
    close(linalg.qtsvt(q, 1.0, order=3)[1], linalg.qtsvt(q[1], 1.0))
    close(linalg.qtdct(q, order=3)[1], linalg.qtdct(q[1]))


def test_bad_transforms_are_refused():
    q = torch.ones(2, 3, 3, 4)
    for transform, cause in [("haar", "one of"), (torch.ones(2, 2), "singular"), ([], "each mode")]:
        with pytest.raises(ValueError, match=cause):
            linalg.qtsvt(q, 1.0, transform)
