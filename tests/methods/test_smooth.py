import numpy as np
import pytest
import scipy.sparse as sparse
import torch
from scipy.sparse.linalg import spsolve

import qtc_torch as qtc
from qtc_torch.methods._holdout import withhold


@pytest.mark.parametrize("weight", [0.1, 3.0, 200.0])
def test_the_fill_solves_its_linear_system(weight, scene, device):
    video = scene(5, 8, 9, pan=1) / 255
    observed = qtc.damage.random_pixels(video.shape, 0.3)

    def path(size):
        difference = sparse.csr_array(np.diff(np.eye(size), axis=0))
        return difference.T @ difference

    laplacian = sparse.kronsum(sparse.kronsum(path(9), path(8)), weight * path(5))
    energy = (laplacian + laplacian @ laplacian / 2).tocsr()
    known, free = observed.ravel(), ~observed.ravel()
    expected = spsolve(energy[free][:, free], -energy[free][:, known] @ video[observed])
    result = qtc.complete(
        video, observed, "smooth", device, time_weight=weight, tolerance=1e-10, dtype=torch.float64
    )
    assert result.converged and result.iterations < 100
    np.testing.assert_allclose(result.video[~observed], expected.clip(0, 1), atol=1e-7)


@pytest.mark.parametrize(("pan", "wrong"), [(0, 0.1), (4, 30.0)])
def test_the_time_weight_follows_the_clip(pan, wrong, scene, device):
    video = scene(8, 40, 40, pan=pan)
    observed = qtc.damage.random_pixels(video.shape, 0.3)
    chosen = qtc.complete(video, observed, "smooth", device).video
    fixed = qtc.complete(video, observed, "smooth", device, time_weight=wrong).video
    assert qtc.psnr(chosen, video) > qtc.psnr(fixed, video) + 3


def withheld_from(observed):
    withheld = withhold(torch.from_numpy(observed)[..., None])[..., 0].numpy()
    assert withheld.any() and observed[withheld].all()
    return withheld


def test_withheld_pixels_take_the_shape_of_the_damage():
    shape = (20, 96, 96)
    scattered = qtc.damage.random_pixels(shape, 0.1)
    assert withheld_from(scattered).sum() / scattered.sum() == pytest.approx(0.04, abs=0.01)
    frames = withheld_from(qtc.damage.dropped_frames(shape, [5, 11]))
    assert np.array_equal(frames.any((1, 2)), frames.all((1, 2)))
    text = withheld_from(qtc.damage.text_overlay(shape, "caption"))
    assert (text == text[0]).all()
    blocks = withheld_from(qtc.damage.lost_blocks(shape, 0.1))
    assert (blocks[..., 1:] & blocks[..., :-1]).sum() > 0.85 * blocks.sum()
