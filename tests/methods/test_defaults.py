"""What the defaults choose by themselves must beat the simpler things that they are made of."""

import numpy as np
import pytest

import qtc_torch as qtc
from experiments import clips


@pytest.fixture(scope="module")
def carphone():
    return clips.load("carphone", clips.sample_path("carphone"), 12).video[:, 40:88, 60:124].copy()


def score(video, rate, method, **options):
    observed = qtc.damage.random_pixels(video.shape, rate)
    result = qtc.complete(video * observed[..., None], observed, method, **options)
    return qtc.psnr(result.video, video)


@pytest.mark.filterwarnings("ignore::qtc_torch.ConvergenceWarning")
@pytest.mark.parametrize("still", [False, True])
def test_qt_rnns2_loses_neither_to_its_start_nor_to_the_plain_form(still, carphone):
    noise = np.random.default_rng(0).integers(0, 3, carphone.shape, np.uint8)
    video = np.minimum(carphone[:1], 250) + noise if still else carphone
    plain = {"preset": "paper", "rho": 1.1, "rank": 0, "max_iterations": 60, "tolerance": 0}
    rivals = score(video, 0.3, "smooth"), score(video, 0.3, "qt-rnns2", **plain)
    assert score(video, 0.3, "qt-rnns2") > max(rivals) - 0.03


def test_the_best_effort_gains_on_scattered_damage(carphone):
    usual, best = (score(carphone, 0.1, "qt-nonlocal", effort=e) for e in ("default", "best"))
    assert best > usual + 0.1


@pytest.mark.parametrize("frames", [1, 2, 4])
def test_the_best_effort_takes_a_clip_too_short_for_its_groups(frames, carphone):
    video = carphone[:frames, :20, :30]
    assert score(video, 0.5, "qt-nonlocal", effort="best") > score(video, 0.5, "smooth") - 1
