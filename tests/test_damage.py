import numpy as np
import pytest

from qtc_torch import damage

SHAPE = (5, 70, 90)


def test_random_pixels_follow_the_protocol():
    expected = np.random.default_rng(0).random(SHAPE) < 0.3
    assert np.array_equal(damage.random_pixels((*SHAPE, 3), 0.3), expected)


def test_blocks_lie_on_their_grid():
    observed = damage.lost_blocks(SHAPE, 0.2, size=10, seed=1)
    assert np.array_equal(observed, observed[:, ::10, ::10].repeat(10, 1).repeat(10, 2))
    assert 1 - observed.mean() == pytest.approx(0.2, abs=0.06)


def test_a_scratch_is_thin_and_crosses_every_row():
    widths = (~damage.scratches(SHAPE, 1, seed=3)).sum(2)
    assert 1 <= widths.min() <= widths.max() <= 3


def test_text_is_fixed_and_fits():
    observed = damage.text_overlay(SHAPE, "a rather long caption")
    assert (observed == observed[0]).all() and not observed.all()
    assert observed[..., [0, -1]].all()


def test_bad_requests_are_refused():
    with pytest.raises(ValueError, match="from 0 to 1"):
        damage.random_pixels(SHAPE, 30)
    with pytest.raises(ValueError, match="frame 5"):
        damage.dropped_frames(SHAPE, [5])
