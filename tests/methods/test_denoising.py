import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

import qtc_torch as qtc
from experiments.benchmarks.footage import pooled_psnr
from experiments.benchmarks.launches import as_on_a_gpu
from qtc_torch.methods._nonlocal.denoising import transform


@pytest.fixture
def truth(scene):
    return scene(8, 48, 64, pan=1)


@pytest.fixture
def noisy(truth):
    return (truth + np.random.default_rng(0).normal(0, 20, truth.shape)).astype(np.float32)


def denoised(video, observed=None, noise=20, **more):
    return qtc.complete(video, observed, "qt-nonlocal", noise=noise, **more).video


def test_it_beats_the_best_gaussian_blur_and_auto_is_as_good(truth, noisy, device):
    blurs = [gaussian_filter(noisy, (t, s, s, 0)) for s in (0.8, 1.1, 1.5) for t in (0, 0.5)]
    known, guessed = (
        pooled_psnr(denoised(noisy, noise=n, device=device), truth) for n in (20, "auto")
    )
    assert known > max(pooled_psnr(blur, truth) for blur in blurs) + 3 and guessed > known - 0.2


@pytest.mark.slow
def test_noisy_samples_gain_over_a_solve_that_keeps_them(truth, noisy):
    observed = qtc.damage.random_pixels(truth.shape, 0.3)
    kept, estimated = (denoised(noisy, observed, noise) for noise in (None, 20))
    assert np.array_equal(kept[observed], noisy[observed])
    assert pooled_psnr(estimated, truth) > pooled_psnr(kept, truth) + 3


@pytest.mark.parametrize("scale", [1 / 255, 257])
def test_sigma_is_in_8_bit_levels_whatever_the_scale(scale, noisy):
    assert np.abs(denoised(noisy * scale) / scale - denoised(noisy)).mean() < 0.05


@pytest.mark.slow
def test_streaming_in_tiles_is_nearly_the_whole_solve(truth, noisy, qtc_command):
    np.save("in.npy", noisy)
    flags = "--method qt-nonlocal --noise 20 --tile 48 --window 6"
    assert qtc_command(f"restore in.npy -o out.npy {flags}")[0] == 0
    assert np.array_equal(np.load("out.npy"), denoised(noisy, tile=48, window=6))
    assert pooled_psnr(np.load("out.npy"), truth) > pooled_psnr(denoised(noisy), truth) - 1.5


@pytest.mark.parametrize("shape", [(1, 30, 30), (2, 5, 7), (3, 24, 24)])
@pytest.mark.parametrize("noise", [10, "auto"])
def test_a_flat_clip_of_any_size_stays_flat(shape, noise):
    assert (denoised(np.full((*shape, 3), 90, np.uint8), noise=noise) == 90).all()


def test_the_cuda_branches_agree_and_read_little(noisy):
    expected = denoised(noisy, noise="auto", device="cpu")
    with torch.device("meta"), as_on_a_gpu() as found:
        result = denoised(noisy, noise="auto", device="cpu")
    assert np.abs(result - expected).mean() < 0.1 and found.reads < 20


def test_coarse_chroma_is_filtered_at_half_the_size_and_as_well(scene, monkeypatch):
    truth, random = scene(8, 65, 80, pan=2, blur=3), np.random.default_rng(0)
    blotches = gaussian_filter(random.normal(size=truth.shape), (0, 2, 2, 0))
    noisy = truth + random.normal(0, 8, (*truth.shape[:3], 1)) + 4 * blotches / blotches.std()
    halved = denoised(noisy, noise="auto", effort="fast")
    monkeypatch.setattr(transform, "_NEGLIGIBLE_SHARE", 0)
    whole = denoised(noisy, noise="auto", effort="fast")
    assert not np.array_equal(halved, whole)
    assert pooled_psnr(halved, truth) > pooled_psnr(whole, truth) - 0.1
