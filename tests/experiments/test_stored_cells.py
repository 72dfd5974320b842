"""What makes a stored cell stale, and what can be reported without solving."""

import csv
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import qtc_torch as qtc
from experiments import run
from experiments.comparison import solving
from experiments.comparison.entries import ENTRIES

ROOT = Path(run.__file__).parents[1]


@pytest.mark.slow
def test_an_edit_to_the_library_solves_again_the_cells_that_it_can_change(runner):
    for folder in ("qtc_torch", "experiments"):
        shutil.copytree(ROOT / folder, Path("copy", folder))

    def solved(*more):
        flags = ["--data", "data", "--methods", "tnn", "rnns1-paper", *more]
        command = [sys.executable, "-B", "copy/experiments/run.py", *flags]
        said = subprocess.run(command, capture_output=True, text=True, check=True).stderr
        rows = csv.DictReader(Path("out/results.csv").read_text("utf-8").splitlines())
        return said, {row["label"]: row["psnr"] for row in rows}

    _, before = solved()
    admm = Path("copy/qtc_torch/admm.py")
    edit = "\n_step = step\ndef step(*a, **k):\n    return _step(*a, **k | {'sparsity': 0.5})\n"
    admm.write_text(admm.read_text("utf-8") + edit, "utf-8")
    assert set(solved("--report-only")[1]) == {"tnn", "rnns1-paper (older source)"}
    said, after = solved("--all-cells")
    assert "1 of 2 cells" in said and "source has changed: qtc_torch/admm.py" in said
    assert set(after) == set(before) and after["rnns1-paper"] != before["rnns1-paper"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::qtc_torch.ConvergenceWarning")
@pytest.mark.parametrize("method", qtc.methods.names())
def test_a_cell_depends_on_every_file_that_its_solve_runs(method, scene):
    video, ran = scene(), set()
    observed = qtc.damage.random_pixels(video.shape, 0.4)
    complete = qtc.complete
    sys.setprofile(lambda frame, event, _: ran.add(frame.f_code.co_filename))
    try:
        complete(video, observed, method)
    finally:
        sys.setprofile(None)
    ours = {Path(name) for name in ran if Path(name).is_relative_to(ROOT / "qtc_torch")}
    watched = {ROOT / name for name in ENTRIES[method].library.files}
    assert len(ours) > 10 and ours <= watched
    assert not any("cli" in path.relative_to(ROOT).parts for path in watched)


def test_the_runner_says_which_release_solved_what_it_solves_again(runner, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(qtc, "__version__", "0.4.0")
        runner("--methods smooth tnn")
    _, rows, said = runner("--methods smooth --all-cells")
    assert "solving 1 cell again, since release 0.4.0" in said
    assert [row["label"] for row in rows] == ["tnn (release 0.4.0)", "smooth"]


@pytest.mark.parametrize("release", [".", "0.3.0", "0.4.0"])
def test_the_cells_of_each_release_can_be_reported_as_they_are(release, tmp_path, capsys):
    stored = ROOT / "tests/released/stored"
    shutil.copytree(stored / release / "out", tmp_path / "out")
    before = [json.loads(line) for line in (tmp_path / "out/results.jsonl").open()]
    assert run.main(["--report-only", "--out", str(tmp_path / "out")]) == 0
    table = (tmp_path / "out/table.md").read_text("utf-8")
    assert all(f"{row['psnr']:.2f}" in table for row in before) and "(release 0." in table
    assert "have no pictures" in capsys.readouterr().err


@pytest.mark.slow
def test_labels_metrics_and_figures_change_without_solving(runner, monkeypatch):
    runner("--methods smooth --sweep time_weight=1,2")
    runner("--methods tnn --mask pixels tubes --sample-rates 0.3 0.5")
    monkeypatch.setattr(solving, "solve", pytest.fail)
    shutil.rmtree("data")
    flags = ["--report-only", "--metrics", "ssim", "rse", "--frame", "1", "--label", "tnn=T=1"]
    assert run.main([*flags, "smooth,time_weight=2=Two"]) == 0
    lines = Path("out/table.md").read_text("utf-8").splitlines()
    assert lines[0].startswith("SSIM over RSE") and len(lines) == 8
    assert lines[2] == r"| Clip | Mask | SR | smooth, time\_weight=1 | Two | T=1 |"
    assert "| tubes | 0.3 | – | – | **" in lines[-1]
    assert len(list(Path("out/figures").glob("*_sheet.pdf"))) == 4
    assert len(list(Path("out/figures").glob("*_rates.pdf"))) == 2


def test_clips_of_one_name_are_never_averaged_together(runner):
    runner("--methods smooth --frames 4")
    _, rows, _ = runner("--methods smooth --all-cells")
    assert [row["clip"][:15] for row in rows] == ["akiyo (4 frames", "akiyo (6 frames"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--methods tnn smooth --label tnn=smooth", "would both be called"),
        ("--label absent=A", "the entries are qt-rnns1"),
        ("--metrics lpips", "no metric 'lpips'"),
        ("--frame 6", "has frames 0 to 5"),
        ("--zoom 20,0,13,4", "not inside akiyo, which is 32x24"),
        ("--pixel 3,24", "not inside"),
        ("--methods tnn --grid --sweep rho=1.1,1.2", "two options, and tnn has: rho"),
        ("--report-only", "holds no finished cell"),
    ],
)
def test_a_bad_report_is_refused_before_any_work(flags, cause, runner):
    status, _, said = runner(flags)
    assert status == 1 and cause in said and not list(Path("out/cells").glob("*.json"))


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "float32"])
def test_the_restored_and_exported_videos_score_as_the_table_says(dtype, runner, scene):
    white = {"uint8": 255, "uint16": 65535, "float32": 1}[dtype]
    truth = (scene(5, 23, 31) / 255 * white).astype(dtype)
    np.save("data/odd.npy", truth)
    _, (row,), _ = runner("--clips odd --methods smooth --export mat --metrics psnr sam")
    (video,) = (path for path in Path("out/restored").iterdir() if path.suffix != ".png")
    assert qtc.psnr(qtc.read_video(video), truth) == pytest.approx(float(row["psnr"]), abs=1e-4)
    case = scipy.io.loadmat("out/mat/odd_sr0.3_seed0.mat")
    cell = scipy.io.loadmat("out/mat/odd_sr0.3_seed0_smooth.mat")
    assert np.array_equal(case["truth"], truth.transpose(1, 2, 3, 0))
    assert np.array_equal(case["damaged"], case["truth"] * case["mask"])
    errors = np.square(cell["restored"].clip(0, white) / white - case["truth"] / white)
    by_frame = -10 * np.log10(errors.mean((0, 1, 2)))
    assert cell["psnr_by_frame"][:, 0] == pytest.approx(by_frame, abs=1e-3)
    assert cell["psnr"].item() == pytest.approx(by_frame.mean(), abs=1e-3)
    assert cell["sam"].item() == pytest.approx(float(row["sam"]), abs=1e-3)
    assert len(cell["psnr_by_iteration"]) == cell["iterations"].item() > 0


@pytest.mark.slow
def test_a_releases_cells_get_pictures_and_metrics_once_their_clip_is_given(tmp_path):
    stored = ROOT / "tests/released/stored"
    shutil.copytree(stored / "out", tmp_path / "out")
    flags = ["--report-only", "--out", str(tmp_path / "out"), "--metrics", "psnr", "rse"]
    assert run.main(flags) == 1
    assert run.main([*flags, "--data", str(stored / "clips"), "--frames", "4"]) == 0
    rows = csv.DictReader((tmp_path / "out/results.csv").read_text("utf-8").splitlines())
    assert all(0 < float(row["rse"]) < 1 for row in rows)
    assert (tmp_path / "out/figures/waves_sr0.3_seed0_sheet.pdf").exists()
