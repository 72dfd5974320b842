"""``preset="paper"`` against Algorithms 2 and 3 derived again, in NumPy.

The derivation shares nothing with the package: a quaternion is its real 4×4 matrix where the
package takes the complex adjoint, the DCT is SciPy's, and the unit quaternion is kept.
"""

import contextlib

import numpy as np
import pytest
import torch
from scipy.fft import dctn, idctn

import qtc_torch as qtc
from experiments.benchmarks.launches import as_on_a_gpu

pytestmark = pytest.mark.filterwarnings("ignore::qtc_torch.ConvergenceWarning")

ITERATIONS = 30
RHO = {"qt-rnns1": 1.1, "qt-rnns2": 1.01}


def left_product(q):
    """The real matrix of ``p ↦ q p``."""
    w, x, y, z = np.moveaxis(q, -1, 0)
    rows = [[w, -x, -y, -z], [x, w, -z, y], [y, z, w, -x], [z, -y, x, w]]
    return np.stack([np.stack(row, -1) for row in rows], -2)


U = left_product(np.array([0, 1, 1, 1]) / np.sqrt(3))


def qdct(q, axes):
    return dctn(q, axes=axes, norm="ortho") @ U.T


def inverse_qdct(q, axes):
    return idctn(q @ U, axes=axes, norm="ortho")


def on_singular_values(q, function):
    """The real form of a slice has each singular value four times."""
    frames, rows, columns, _ = q.shape
    real = left_product(qdct(q, [0])).swapaxes(2, 3).reshape(frames, 4 * rows, 4 * columns)
    u, s, vh = np.linalg.svd(real, full_matrices=False)
    mapped = (u * function(s[:, ::4]).repeat(4, 1)[:, None]) @ vh
    return inverse_qdct(mapped[:, :, ::4].reshape(frames, rows, 4, columns).swapaxes(2, 3), [0])


def soft(s, tau):
    return np.maximum(s - tau, 0)


def logarithmic(s, tau, epsilon=1.0):
    """Eq. (22)."""
    delta = (s - epsilon) ** 2 - 4 * (tau - s * epsilon)
    root = np.maximum((s - epsilon + np.sqrt(np.maximum(delta, 0))) / 2, 0)
    cost = [(a - s) ** 2 / 2 + tau * np.log(a + epsilon) for a in (root, 0)]
    return np.where((delta > 0) & (cost[0] <= cost[1]), root, 0)


def derived(video, observed, method, rounds=1, rank=1, sparsity=0.05):
    shrink, modes = soft if method == "qt-rnns1" else logarithmic, [0, 1, 2]
    known = observed[..., None]
    h = data = np.pad(video, [(0, 0)] * 3 + [(1, 0)]) * known
    for _ in range(rounds):
        ab = on_singular_values(h, lambda s: (np.arange(s.shape[1]) < rank) * np.ones_like(s))
        s, y, z, beta = qdct(h, modes), 0, 0, 0.1
        for _ in range(ITERATIONS):
            target = (h - y / beta + inverse_qdct(s + z / beta, modes)) / 2
            t = on_singular_values(target, lambda v, beta=beta: shrink(v, 1 / (2 * beta)))
            s = qdct(t, modes) - z / beta
            size = np.linalg.norm(s, axis=-1, keepdims=True)
            s = s * soft(size, sparsity / beta) / np.maximum(size, 1e-300)
            h = np.where(known, data, t + (y + ab) / beta)
            y, z = y + beta * (t - h), z + beta * (s - qdct(t, modes))
            beta *= RHO[method]
    return h[..., 1:].clip(0, 1)


def published(video, observed, method, **changes):
    damaged = video * observed[..., None]
    result = qtc.complete(
        damaged, observed, method, "cpu", preset="paper", max_iterations=ITERATIONS, **changes
    )
    assert result.iterations == ITERATIONS * changes.get("rounds", 1)
    return result.video


@pytest.mark.parametrize("method", RHO)
@pytest.mark.parametrize("shape", [(5, 16, 20), (4, 19, 14)], ids=["wide", "tall"])
@pytest.mark.parametrize("branches", [contextlib.nullcontext, as_on_a_gpu], ids=["cpu", "cuda"])
def test_the_preset_is_the_published_algorithm(method, shape, branches, scene):
    video = scene(*shape, pan=1) / 255
    observed = qtc.damage.random_pixels(video.shape, 0.4)
    expected = derived(video, observed, method)
    with branches():
        double = published(video, observed, method, dtype=torch.float64)
        single = published(video, observed, method)
    assert np.abs(double - expected).max() < 1e-8
    assert np.abs(single - expected).max() < 1e-4, "single precision takes a short cut"


@pytest.mark.parametrize("method", RHO)
def test_a_second_round_starts_from_the_first_with_new_singular_vectors(method, scene):
    video = scene(4, 12, 14, pan=1) / 255
    observed = qtc.damage.random_pixels(video.shape, 0.5)
    found = published(video, observed, method, rounds=2, rank=2, tolerance=0, dtype=torch.float64)
    assert np.abs(found - derived(video, observed, method, rounds=2, rank=2)).max() < 1e-8
