import json

import numpy as np
import pytest

import qtc_torch as qtc
from experiments import clips, unrolled
from experiments.comparison import solving
from experiments.comparison.entries import ENTRIES, Entry
from experiments.comparison.tables import listing


@pytest.mark.slow
def test_a_run_scores_by_the_protocol_and_draws_every_figure(runner, tmp_path):
    status, rows, _ = runner("--methods smooth tnn", figures=True)
    video = qtc.read_video(tmp_path / "data/akiyo_32x24.yuv").numpy()
    expected = qtc.complete(video, np.random.default_rng(0).random(video.shape[:3]) < 0.3, "smooth")
    assert status == 0 and (rows[0]["clip"], rows[0]["paper_psnr"]) == ("akiyo", "")
    assert float(rows[0]["psnr"]) == pytest.approx(qtc.psnr(expected.video, video), abs=1e-4)
    drawn = [path.suffix for path in (tmp_path / "out/figures").iterdir()]
    assert sorted(drawn) == [".pdf"] * 6 + [".png"] * 6


def test_a_stopped_run_resumes_to_the_same_table(runner, monkeypatch):
    flags = "--methods smooth tnn --seeds 0 1"
    solve = solving.solve

    def stop_at_seed_one(cell, *place):
        if cell.case.seed == 1:
            raise KeyboardInterrupt
        return solve(cell, *place)

    with monkeypatch.context() as patch:
        patch.setattr(solving, "solve", stop_at_seed_one)
        assert runner(flags)[0] == 130
    _, resumed, messages = runner(flags)
    assert "2 of 4 cells" in messages
    straight = runner(flags, out="other")[1]
    assert [r | {"seconds": 0} for r in resumed] == [r | {"seconds": 0} for r in straight]


def test_other_options_or_data_are_not_reused(runner, tmp_path, scene):
    runner("--methods smooth")
    assert "0 of 1 cells" in runner("--methods smooth")[2]
    assert "1 of 1 cells" in runner("--methods smooth --set time_weight=2")[2]
    qtc.write_video(tmp_path / "data/akiyo_32x24.yuv", scene(seed=1), overwrite=True)
    assert "1 of 1 cells" in runner("--methods smooth")[2]


@pytest.mark.slow
def test_a_failing_cell_is_recorded_and_the_rest_run(runner, monkeypatch):
    def broken(video, observed, **settings):
        assert not video[~observed].any(), "a method saw the ground truth"
        raise RuntimeError("no luck")

    monkeypatch.setitem(ENTRIES, "broken", Entry(broken, {}))
    status, rows, _ = runner("--methods broken smooth cold-real-channels nonlocal-quaternion")
    assert status == 1
    assert [row["error"] for row in rows] == ["RuntimeError: no luck", "", "", ""]


def test_sequences_are_named_as_distributed(tmp_path):
    for name in ("akiyo_cif.yuv", "suzie_qcif.y4m", "bus_cif.yuv", "bus_qcif.y4m", "notes.txt"):
        (tmp_path / name).touch()
    assert list(clips.find(tmp_path, None)) == ["akiyo", "bus_cif.yuv", "bus_qcif.y4m", "suzie"]


ROW = json.loads(
    '{"format": 1, "clip": "bus", "shape": [20, 288, 352], "data": "", "sample_rate": 0.3,'
    '"seed": 0, "method": "rnns2-paper", "psnr": 30.0, "assim": 0.8, "seconds": 1,'
    '"converged": true}'
)


def test_tables_set_the_paper_beside_ours():
    text = listing.as_markdown([ROW, ROW | {"method": "tnn", "psnr": 20.0, "assim": 0.9}])
    assert "| rnns2-paper | **30.00** | 29.30? | +0.70 | 0.8000 |" in text and "**0.9000**" in text


def test_a_clips_name_stays_text():
    rows = [ROW | {"clip": r"=1+1|<b>\input{x}_%"}]
    assert listing.as_csv(rows).splitlines()[1].startswith("'=1+1")
    assert r"=1+1\|\<b\>\\input{x}\_%" in listing.as_markdown(rows)
    assert r"\textbackslash{}input\{x\}\_\%" in listing.as_latex(rows)


@pytest.mark.slow
def test_the_unrolled_example_learns():
    losses = unrolled.train()
    assert np.mean(losses[-5:]) < 0.5 * np.mean(losses[:5])


def test_the_papers_columns_are_left_out_where_it_has_no_figure():
    departures = {"clip": "mine", "noise": 5, "per_channel": True, "mask": "tubes"}
    departures |= {"method": "qt-rnns2", "set": {"rho": 1.2}}
    for row in (ROW | {name: value} for name, value in departures.items()):
        for text in (listing.as_markdown([row]), listing.as_latex([row])):
            assert "Paper" not in text and "arXiv" not in text and "30.00" in text


@pytest.mark.slow
def test_the_other_protocols_are_cells_of_their_own(runner, tmp_path):
    plain = runner("--methods smooth")[1][0]
    _, (separate,), messages = runner("--methods smooth --per-channel", figures=True)
    assert "1 of 1 cells" in messages and separate["psnr"] != plain["psnr"]
    _, (kept, estimated), _ = runner(
        "--methods qt-nonlocal nonlocal-denoising --noise 20 --sample-rates 1", figures=True
    )
    assert float(kept["psnr"]) == pytest.approx(20 * np.log10(255 / 20), abs=0.2)
    assert float(estimated["psnr"]) > float(kept["psnr"]) + 6
