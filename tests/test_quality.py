import numpy as np
import pytest

import qtc_torch as qtc


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["pixels", "blocks"])
def test_the_estimate_is_near_the_truth(kind, scene, device):
    video = scene(8, 64, 64, pan=2)
    observed = qtc.damage.random_pixels(video.shape, 0.4)
    if kind == "blocks":
        observed = qtc.damage.lost_blocks(video.shape, 0.1, size=8)
    true = qtc.psnr(qtc.complete(video, observed, "smooth", device).video, video, where=~observed)
    damaged = video * observed[..., None]
    assert qtc.estimate_psnr(damaged, observed, "smooth", device) == pytest.approx(true, abs=1.5)


def test_tuning_mends_a_poor_choice_and_keeps_a_good_one(scene):
    video = scene(6, 40, 40, pan=3)
    observed = qtc.damage.random_pixels(video.shape, 0.4)
    assert qtc.tune(video, observed, "smooth", time_weight=5.0).time_weight < 5
    assert qtc.tune(video, observed, "smooth", time_weight=0.001).time_weight == 0.001


def test_too_little_to_withhold():
    with pytest.raises(ValueError, match="too few pixels"):
        qtc.estimate_psnr(np.ones((1, 2, 3)), np.array([[True, False]]))
