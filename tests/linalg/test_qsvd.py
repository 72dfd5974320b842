import numpy as np
import pytest
import torch

from qtc_torch import linalg

SPECTRA = {
    "distinct": [6, 5, 4, 3, 2, 1],
    "unitary": [1] * 6,
    "clusters": [3, 3, 3, 1, 1, 0],
    "nearly repeated in single": [1 - 3e-7 * i for i in range(6)],
    "nearly repeated in double": [1 - 1e-14 * i for i in range(6)],
    "graded": [10.0 ** (-3 * i) for i in range(6)],
    "rank one": [2, 0, 0, 0, 0, 0],
    "zero": [0] * 6,
    "large clusters": [2] * 25 + [1] * 20 + [0] * 15,
}


def assert_is_svd(q, values, close):
    u, s, vh = linalg.qsvd(q)
    eye = torch.eye(2 * s.shape[-1]).expand(*s.shape[:-1], -1, -1)
    close(s, torch.as_tensor(values, dtype=torch.float64).expand_as(s))
    close(linalg.adjoint(u).mH @ linalg.adjoint(u), eye)
    close(linalg.adjoint(vh) @ linalg.adjoint(vh).mH, eye)
    close(linalg.matmul(u * s[..., None, :, None], vh), q)


@pytest.mark.parametrize("extra", [(0, 0), (3, 0), (0, 4)], ids=["square", "tall", "wide"])
@pytest.mark.parametrize("name", SPECTRA)
def test_factors_are_unitary_and_rebuild_the_input(name, extra, with_spectrum, close, dtype):
    values = SPECTRA[name]
    q = with_spectrum(values, len(values) + extra[0], len(values) + extra[1], batch=(2, 3))
    assert_is_svd(q.to(dtype), values, close)


@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (5, 1), (4, 4)])
def test_exactly_rank_one_input(shape, close, dtype, device):
    values = [2 * np.prod(shape) ** 0.5] + [0] * (min(shape) - 1)
    assert_is_svd(torch.ones(*shape, 4, dtype=dtype, device=device), values, close)


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_extreme_scales(scale, randn, close):
    q = randn(5, 3, 4, dtype=torch.float32)
    u, s, vh = linalg.qsvd(q * scale)
    close(linalg.matmul(u * (s / scale)[:, None], vh), q)
    close(linalg.svt(q * scale, scale) / scale, linalg.svt(q, 1.0))


@pytest.mark.parametrize(("route", "routine"), [("svd", "svd"), ("gram", "eigh")])
def test_a_failed_decomposition_is_retried(route, routine, randn, close, monkeypatch):
    q = randn(2, 4, 6, 4, dtype=torch.float32)
    expected, working, failures = linalg.svt(q, 1.0), getattr(torch.linalg, routine), []

    def fragile(matrix, **options):
        if routine == "eigh" or matrix.dtype == torch.complex64:
            failures.append(routine)
            raise torch.linalg.LinAlgError("failed to converge")
        return working(matrix, **options)

    monkeypatch.setattr(torch.linalg, routine, fragile)
    close(linalg.svt(q, 1.0, route=route), expected)
    assert failures


def test_nan_is_named_as_the_cause():
    with pytest.raises(ValueError, match="NaN"):
        linalg.qsvd(torch.full((3, 3, 4), torch.nan))
