import csv
import sys

import pytest

import qtc_torch as qtc
from experiments import run


@pytest.fixture
def runner(tmp_path, scene, capsys, monkeypatch):
    """Runs on one small clip in a scratch folder; gives the status, the CSV's rows and messages."""
    data = tmp_path / "data"
    data.mkdir()
    qtc.write_video(data / "akiyo_32x24.yuv", scene(pan=1))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def call(flags, out="out", figures=False):
        with monkeypatch.context() as patch:
            if not figures:
                patch.setattr(
                    "experiments.comparison.figures.drawing.draw_case", lambda *arguments: None
                )
            status = run.main(["--data", str(data), "--out", str(tmp_path / out), *flags.split()])
        table = tmp_path / out / "results.csv"
        rows = list(csv.DictReader(table.read_text().splitlines())) if table.exists() else None
        return status, rows, capsys.readouterr().err

    yield call
    for name in ("mine", "helper", "lab", "lab.method", "lab.tuned"):
        sys.modules.pop(name, None)
