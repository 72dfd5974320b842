import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import qtc_torch as qtc


def scipy_ssim(a, b, sigma):
    def mean(x):
        return gaussian_filter(x, sigma, mode="nearest", radius=5)

    a, b = a.astype(float), b.astype(float)
    c1, c2 = 2.55**2, 7.65**2
    covariance = mean(a * b) - mean(a) * mean(b)
    variances = mean(a * a) - mean(a) ** 2 + mean(b * b) - mean(b) ** 2
    numerator = (2 * mean(a) * mean(b) + c1) * (2 * covariance + c2)
    return np.mean(numerator / ((mean(a) ** 2 + mean(b) ** 2 + c1) * (variances + c2)))


@pytest.mark.parametrize("size", [(20, 17), (3, 2)])
def test_both_kinds_of_ssim_match_scipy(size, scene):
    a = scene(2, *size)
    b = a // 2 + scene(2, *size, seed=1) // 2
    assert qtc.assim(a, b) == pytest.approx(scipy_ssim(a, b, (0, 1.5, 1.5, 1.5)), abs=1e-6)
    assert qtc.ssim(a, b / 255) == pytest.approx(scipy_ssim(a, b, (0, 1.5, 1.5, 0)), abs=1e-6)


def test_psnr_is_a_mean_over_the_frames_that_differ():
    reference = np.full((3, 4, 4, 3), 0.5)
    video = reference + np.array([0.1, 0.01, 0]).reshape(3, 1, 1, 1)
    assert qtc.psnr(video, reference) == pytest.approx(30)
    assert qtc.psnr(255 * video, 255 * reference) == pytest.approx(30)
    assert qtc.psnr(reference, reference) == np.inf
    first = ~qtc.damage.dropped_frames(video.shape, [0])
    assert qtc.psnr(video, reference, where=first) == pytest.approx(20)


def test_output_is_clipped_before_scoring():
    assert qtc.psnr(np.full((4, 4, 3), 7.0), np.full((4, 4, 3), 0.9)) == pytest.approx(20)
