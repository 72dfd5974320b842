"""The runner's own metrics against other implementations, and a user's metric."""

from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.spatial import distance

import qtc_torch as qtc
from experiments.clips import Clip
from experiments.comparison import metrics


@pytest.mark.slow
@pytest.mark.parametrize("is_cube", [False, True])
def test_sam_and_ergas_agree_with_torchmetrics(is_cube):
    from torchmetrics.functional import image

    generator = np.random.default_rng(0)
    truth = generator.uniform(0.1, 1, (5, 9, 11, 1 if is_cube else 3)).repeat(3**is_cube, -1)
    video = truth * generator.uniform(0.8, 1.2, (5, 9, 11, 1 if is_cube else 3))
    pair = [torch.from_numpy(x) for x in (video, truth)]
    pair = [x[None, ..., 0] if is_cube else x.movedim(-1, 1) for x in pair]
    clip = Clip("a", truth, is_cube)
    angle = image.spectral_angle_mapper(*pair).rad2deg()
    error = image.error_relative_global_dimensionless_synthesis(*pair, ratio=1)
    assert metrics.spectral_angle(video, clip) == pytest.approx(float(angle))
    assert metrics.ergas(video, clip) == pytest.approx(float(error))


def test_bytes_do_not_wrap_and_black_gives_no_nan(scene):
    truth, video = scene(), scene(seed=1)
    a, b = (x.astype(float).ravel() for x in (video, truth))
    expected = distance.euclidean(a, b) / distance.euclidean(0 * b, b)
    assert metrics.relative_error(video, Clip("a", truth)) == pytest.approx(expected)
    truth = np.uint8([[[[0, 0, 0], [200, 0, 0], [200, 0, 0]]]])
    video = np.uint8([[[[9, 9, 9], [0, 0, 0], [90, 90, 0]]]])
    assert metrics.spectral_angle(video, Clip("a", truth)) == pytest.approx((90 + 45) / 2)
    red_error = np.sqrt(np.mean(np.square([9, 200, 110])))
    assert metrics.ergas(video, Clip("a", truth)) == pytest.approx(100 * red_error / (400 / 3))


@pytest.mark.slow
def test_a_users_metric_is_kept_until_its_file_changes_and_fails_by_name(runner):
    source = (
        "def mae(video, truth, peak):\n"
        "    open('calls', 'a').write('x')\n"
        "    return abs(video / peak - truth / peak).mean((1, 2, 3)) / 1000\n"
        "def broken(video, truth): return 'good'\n"
    )
    Path("mine.py").write_text(source)
    flags = "--methods smooth tnn --metrics mine.py:mae"
    status, rows, said = runner(flags)
    restored = qtc.read_video("out/restored/akiyo_sr0.3_seed0_smooth.mkv").float()
    expected = float((restored - qtc.read_video("data/akiyo_32x24.yuv")).abs().mean()) / 255e3
    assert status == 0 and float(rows[0]["mine.py:mae"]) == pytest.approx(expected, rel=1e-3)
    assert "no MAE is marked as best" in said and "**" not in Path("out/table.md").read_text(
        "utf-8"
    )
    runner(f"{flags}:min")
    least = min(float(row["mine.py:mae"]) for row in rows)
    best = Path("out/table.md").read_text("utf-8").split("**")[1]
    assert float(best) == pytest.approx(least, rel=1e-3) and Path("calls").read_text() == "xx"
    Path("mine.py").write_text(source.replace("1000", "1"))
    status, rows, said = runner(f"{flags} mine.py:broken")
    assert float(rows[0]["mine.py:mae"]) == pytest.approx(1000 * expected, rel=1e-3)
    assert status == 1 and "the metric mine.py:broken failed" in said and "0 of 2 cells" in said
