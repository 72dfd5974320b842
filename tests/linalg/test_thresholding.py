import pytest
import torch

from qtc_torch import linalg


@pytest.mark.parametrize("route", ["svd", "gram"])
@pytest.mark.parametrize("shape", [(5, 8), (8, 5), (1, 3)])
def test_svt_meets_its_optimality_condition(route, shape, randn, close, dtype):
    q, tau = randn(3, *shape, 4, dtype=dtype), 2.5
    x = linalg.svt(q, tau, route=route)
    subgradient = (q - x) / tau
    assert torch.linalg.matrix_norm(linalg.adjoint(subgradient), 2).max() < 1 + 1e-4
    close((subgradient * x).sum((1, 2, 3)), torch.linalg.matrix_norm(linalg.adjoint(x), "nuc") / 2)


@pytest.mark.parametrize(("tau", "epsilon"), [(0.0, 1.0), (0.1, 1.0), (2.0, 0.1), (1.0, 1.0)])
def test_the_logarithmic_prox_beats_a_grid_search(tau, epsilon):
    s = torch.linspace(0, 6, 121, dtype=torch.float64)[:, None]
    grid = torch.linspace(0, 6, 6001, dtype=torch.float64)

    def cost(a):
        return (a - s) ** 2 / 2 + tau * (a + epsilon).log()

    found = linalg.Logarithmic(epsilon).prox(s, tau)
    assert (found >= 0).all()
    assert (cost(found)[:, 0] <= cost(grid).amin(1) + 1e-12).all()


@pytest.mark.parametrize("largest", [1.0, 30.0, 1e3, 1e5])
@pytest.mark.parametrize("threshold", [linalg.svt, linalg.log_svt])
def test_the_gram_route_equals_the_svd_however_ill_conditioned(threshold, largest, with_spectrum):
    q = with_spectrum([largest, *torch.logspace(0, -3, 39).tolist()], 40, 50, batch=(2,))
    error = threshold(q.float(), 0.05, route="gram") - threshold(q, 0.05, route="svd")
    assert error.norm() < 2e-5 * q.norm()


def test_each_matrix_can_have_its_own_threshold(randn, close):
    q, tau = randn(2, 3, 4, 4), torch.tensor([0.5, 2.0])
    close(linalg.svt(q, tau), torch.stack([linalg.svt(q[0], 0.5), linalg.svt(q[1], 2.0)]))


def test_zero_threshold_and_zero_matrix(with_spectrum, close, dtype):
    q = with_spectrum([2, 1, 0], 3, 4).to(dtype)
    close(linalg.svt(q, 0.0), q, slack=100)
    assert not linalg.log_svt(0 * q, 1.0).any()


@pytest.mark.parametrize("arguments", [{"tau": -1}, {"tau": 1, "route": "qr"}])
def test_bad_arguments_are_refused(arguments):
    with pytest.raises(ValueError, match="must be"):
        linalg.svt(torch.ones(2, 2, 4), **arguments)
