"""What a release stored still opens.

Release 0.1.0 made everything in ``stored/`` from the synthetic ``clips/waves.y4m``: a work folder
for each method, stopped after two windows; the output of the job run to its end; and two cells.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import qtc_torch as qtc
from experiments import cells, run, tables

RESTORE = "restore clips/waves.y4m --rect 12,10,8,6 --window 6"


@pytest.fixture(autouse=True)
def stored(tmp_path):
    shutil.copytree(Path(__file__).with_name("stored"), tmp_path, dirs_exist_ok=True)


@pytest.mark.parametrize("method", ["qt-rnns2", "qt-nonlocal"])
def test_a_half_finished_work_folder_resumes(method, qtc_command):
    status, _, messages = qtc_command(f"{RESTORE} --method {method} -o {method}.npy")
    assert status == 0 and "resuming: 2 of 4 windows" in messages
    resumed, whole = np.load(f"{method}.npy"), np.load(f"{method}-whole.npz")["video"]
    assert np.array_equal(resumed[:6], whole[:6]), "the stored windows were not used"
    assert qtc.psnr(resumed, whole) > 35
    assert not Path(f"{method}.npy.qtc-work").exists()


def test_cells_and_rows_open(tmp_path, monkeypatch, capsys):
    rows = [
        cells.checked_row(json.loads(line), tmp_path)
        for line in (tmp_path / "out/results.jsonl").read_text().splitlines()
    ]
    assert all(f"{row['psnr']:.2f}" in tables.as_markdown(rows) for row in rows)
    # A cell is keyed by the version that solved it.
    monkeypatch.setattr(qtc, "__version__", "0.1.0")
    monkeypatch.chdir(tmp_path)
    assert run.main(["--data", "clips", "--frames", "4", "--methods", "smooth", "tnn"]) == 0
    assert "0 of 2 cells to solve" in capsys.readouterr().err
    assert list(map(json.loads, Path("out/results.jsonl").read_text().splitlines())) == rows
