"""The scorer of cleaning, and the fitting of thresholds, on cases whose answer is known."""

import numpy as np
import pytest
from scipy import ndimage

import qtc_torch as qtc
from experiments.cleaning import calibration as calibrate
from experiments.cleaning import scoring as score_cleaning
from experiments.cleaning.specks import specks_in
from experiments.internals import SHIPPED


def weaving_film():
    """A smooth scene with fine detail on its left, which weaves and flickers under grain."""
    rng = np.random.default_rng(0)
    scene = 120 + 200 * ndimage.gaussian_filter(rng.normal(size=(96, 128)), 14)
    scene[:, :40] += 120 * ndimage.gaussian_filter(rng.normal(size=(96, 40)), 1.5)
    frames = [
        np.roll(scene, rng.integers(-2, 3, 2), (0, 1)) * rng.uniform(0.9, 1.1) for _ in range(16)
    ]
    grainy = np.stack(frames) + rng.normal(0, 1.5, (16, 96, 128))
    return grainy.clip(0, 255).astype(np.uint8)[..., None].repeat(3, -1)


def test_planted_specks_are_listed_and_nothing_else():
    film = weaving_film()
    assert not list(specks_in(film))
    for frame, row, column, level in ((0, 30, 70, 40), (7, 60, 90, 220), (12, 44, 100, 60)):
        film[frame, row : row + 3, column : column + 3] = level
    film[4:7, 70:76, 60:66] = 30  # three frames show it, so it is the scene's
    specks = list(specks_in(film))
    assert [speck.frame for speck in specks] == [0, 7, 12]
    assert all(speck.contrast(weaving_film()) < speck.contrast(film) / 5 for speck in specks)


def test_harm_and_error_are_counted_as_the_page_says():
    truth = np.full((1, 10, 100, 3), 100, np.uint8)
    damage, worn = np.zeros((1, 10, 100), bool), truth.copy()
    damage[0, 5, 5], worn[0, 5, 5] = True, 200
    cleaned = truth.copy()
    cleaned[0, 5, [5, 8, 9, 50]] = [[150], [0], [121], [120]]
    assert score_cleaning.error_removed(worn, cleaned, truth, damage) == pytest.approx(75)
    assert score_cleaning.harm(worn, cleaned, damage) == pytest.approx(1000)


@pytest.mark.slow
def test_a_folder_gives_the_table(tmp_path, scene, capsys):
    qtc.write_video(tmp_path / "pan.mkv", scene(6, 96, 128, pan=1, blur=4))
    score_cleaning.main(["--scenes", str(tmp_path)])
    rows = [line.split("|")[1:-1] for line in capsys.readouterr().out.splitlines()[2:]]
    means = {row[0].strip(): float(row[2].strip(" %").replace(",", "")) for row in rows}
    assert len(means) == 8 and means["Squared error of dirt removed"] > 50


def test_fitting_finds_a_planted_optimum_and_leaves_the_rest():
    best = calibrate.fitted(
        SHIPPED, ["blob", "rim"], lambda asked: 0.01 + (asked.blob - SHIPPED.blob - 2.75) ** 2
    )
    assert best == pytest.approx(SHIPPED._replace(blob=SHIPPED.blob + 2.75))


@pytest.mark.slow
def test_the_shipped_thresholds_beat_both_extremes_on_generated_shots():
    frames = [frame for shot in range(6) for frame in calibrate.examples(0, shot, 4.0)]
    never, always = (SHIPPED._replace(blob=x, rim=x) for x in (100, -100))
    ours, *extremes = (
        sum(calibrate.cost_of_dirt(frame, asked) for frame in frames)
        for asked in (SHIPPED, never, always)
    )
    assert ours < min(extremes)
