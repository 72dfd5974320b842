"""H×W×B cubes, the peak of the scores, and the runner's outliers."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import qtc_torch as qtc
from experiments import clips, run
from experiments.comparison import grid


@pytest.fixture
def cube(scene):
    """26×28×23, with a greatest value of 1."""
    values = scene(1, 26, 28)[0] @ np.cos(np.outer([1, 2, 3], np.arange(23) / 9)) + 800
    return values / values.max()


def rows_of(runner, array, flags, name="cube.mat"):
    for old in Path("data").iterdir():
        old.unlink()
    save = np.save if name.endswith(".npy") else lambda path, x: scipy.io.savemat(path, {"X": x})
    save(f"data/{name}", array)
    status, _, said = runner(flags)
    assert status == 0
    return list(map(json.loads, Path("out/results.jsonl").read_text().splitlines())), said


def test_every_band_is_used_at_the_true_rate_and_any_scale_scores_the_same(runner, cube):
    bands = np.moveaxis(cube, -1, 0)[..., None]
    observed = qtc.damage.random_pixels(bands.shape, 0.3)
    expected = qtc.psnr(qtc.complete(bands, observed, "smooth").video, bands)
    for scale, name in ((1, "a.mat"), (4, "a.npy"), (400, "a.mat"), (1e-3, "a.mat")):
        (row,), said = rows_of(runner, cube * scale, "--methods smooth --per-channel", name)
        assert row["shape"] == [23, 26, 28] and row["peak"] == pytest.approx(scale)
        assert row["psnr"] == pytest.approx(expected, abs=0.01)
        for text in (
            said,
            *(Path("out", n).read_text("utf-8") for n in ("results.md", "summary.md")),
        ):
            assert f"peak {scale:g}" in text
        (picture,) = Path("out/restored").glob("*.png")
        assert qtc.read_video(picture)[0, 4:30, 4:32].float().mean() > 100, "the original is dark"
    (row,), _ = rows_of(runner, cube * 400, "--methods smooth --peak 4000", "a.mat")
    assert row["psnr"] == pytest.approx(expected + 20, abs=0.05)
    assert rows_of(runner, cube, "--methods smooth --frames 20")[0][0]["shape"][0] == 20


@pytest.mark.parametrize(
    ("shape", "bands"),
    [((9, 9, 5), 5), ((9, 9, 30), 30), ((5, 9, 9), 5), ((30, 9, 9), 30), ((6, 9, 12), 6)],
)
def test_numpy_cubes_have_their_bands_first_or_last(shape, bands, tmp_path):
    np.save(tmp_path / "a.npy", np.ones(shape))
    assert len(clips.load("a", tmp_path / "a.npy").video) == bands
    assert len(clips.load("a", tmp_path / "a.npy", axes="HTW").video) == shape[1]


def test_a_cubes_noise_and_outliers_are_grey_too(runner, cube):
    np.save("data/cube.npy", cube)
    (case,) = grid.chosen_cases(
        run.parse(
            [
                "--data",
                "data",
                "--clips",
                "cube",
                "--noise",
                "5",
                "--outliers",
                "0.2",
                "--methods",
                "tnn",
            ]
        )
    )
    assert (case.damaged == case.damaged[..., :1]).all()


def test_a_real_valued_method_solves_one_copy_of_a_cube(cube):
    """This is Zhang and Aeron's iteration on the H×W×B tensor, written again in NumPy."""
    bands = np.moveaxis(cube, -1, 0)
    observed = qtc.damage.random_pixels((*bands.shape, 1), 0.5)
    x, multiplier = bands * observed, 0
    for mu in 0.05 * 1.15 ** np.arange(4):
        u, s, vh = np.linalg.svd(np.fft.fft(x - multiplier / mu, axis=0), full_matrices=False)
        low_rank = np.fft.ifft(u * np.maximum(s - 1 / mu, 0)[:, None] @ vh, axis=0).real
        x = np.where(observed, bands, low_rank + multiplier / mu)
        multiplier = multiplier + mu * (low_rank - x)
    with pytest.warns(qtc.ConvergenceWarning):
        found = qtc.complete(bands[..., None], observed, "tnn", mu=0.05, max_iterations=4).video
    assert np.abs(found[..., 0] - x.clip(0, 1)).max() < 1e-4


@pytest.mark.parametrize("method", qtc.methods.names())
@pytest.mark.slow
def test_every_method_completes_a_cube(method, cube):
    bands = np.moveaxis(cube[..., :8], -1, 0)[..., None]
    observed = qtc.damage.random_pixels(bands.shape, 0.6)
    result = qtc.complete(bands * observed[..., None], observed, method)
    assert result.video.shape == bands.shape and qtc.psnr(result.video, bands) > 28


@pytest.mark.parametrize(("scale", "offset"), [(337, 0), (1.5, 0), (2, -1), (7e4, 0)])
def test_a_video_scores_perfectly_against_itself_on_any_scale(scale, offset, cube):
    x = cube[..., :3] * scale + offset
    assert qtc.psnr(x, x) == np.inf and qtc.ssim(x, x) == qtc.assim(x, x) == pytest.approx(1)
    assert qtc.psnr(x - 0.01, x, peak=1) == pytest.approx(40, abs=0.05)


def test_the_score_command_states_its_peak_and_takes_another(cube, qtc_command):
    scipy.io.savemat("truth.mat", {"X": 400 * cube})
    scipy.io.savemat("restored.mat", {"X": 400 * cube - 4})
    assert "peak 255" in qtc_command("score restored.mat truth.mat")[2]
    _, printed, said = qtc_command("score restored.mat truth.mat --peak 400")
    assert "PSNR 40.00" in printed and "peak 400" in said


@pytest.mark.parametrize("kind", ["indices", "logical", "two masks", "sparse", "short list"])
def test_data_is_never_taken_for_the_mask_beside_it(kind, cube, qtc_command):
    observed = np.random.default_rng(0).random(cube.shape) < 0.3
    beside = {
        "indices": {"Omega": np.flatnonzero(observed.ravel("F"))[:, None] + 1.0},
        "logical": {"Omega": observed},
        "two masks": {"Omega": observed, "Other": ~observed},
        "sparse": {"Omega": scipy.sparse.csc_matrix(1.0 * observed[..., 0])},
        "short list": {"Omega": np.arange(1.0, 30)},
    }[kind]
    others = {"Nway": cube.shape, "wavelengths": np.arange(400, 630, 10)}
    scipy.io.savemat("a.mat", {"B": cube * observed, **others, **beside})
    line = "restore a.mat --variable B --observed a.mat --method smooth -o out.mat"
    status, _, said = qtc_command(line)
    if kind in ("indices", "logical"):
        assert status == 0 and f"{100 * (~observed).mean():.1f}% missing" in said
    else:
        assert status == 1 and "--mask-variable" in said


def test_the_runner_plants_outliers_and_has_the_methods_that_can_seek_them(runner):
    status, (plain, robust), _ = runner(
        "--methods smooth qt-rnns2 --outliers 0.1 --sample-rates 0.7"
    )
    assert status == 0 and float(robust["psnr"]) > float(plain["psnr"]) + 10
    assert robust["outliers"] == "0.1" and "10 % outliers" in Path("out/summary.md").read_text()
    (case,) = grid.chosen_cases(
        run.parse(["--data", "data", "--methods", "smooth", "--outliers", "0.25"])
    )
    wrong = (case.damaged != case.clip.video).any(-1)[case.observed]
    assert wrong.mean() == pytest.approx(0.25, abs=0.04)
    assert "is a share" in runner("--outliers 10")[2]
