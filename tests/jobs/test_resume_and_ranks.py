import json
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

import qtc_torch as qtc

LINE = "restore in.npy --observed m.npy --method smooth --window 4 --device cpu -o"
SLOW = ["--set", "tolerance=0", "--set", "max_iterations=150"]


@pytest.fixture
def expected(scene, qtc_command):
    video = scene(60, 32, 40, pan=1)
    observed = qtc.damage.random_pixels(video.shape, 0.4)
    np.save("in.npy", video * observed[..., None])
    np.save("m.npy", observed)
    assert qtc_command(f"{LINE} expected.npy", *SLOW)[0] == 0
    return np.load("expected.npy")


@pytest.fixture
def interrupted(expected, qtc_command, stop_at):
    with stop_at("window-000003"):
        assert qtc_command(f"{LINE} out.npy", *SLOW)[0] == 130
    assert not Path("out.npy").exists()
    return next(Path("out.npy.qtc-work").iterdir())


@pytest.mark.slow
def test_resuming_gives_the_same_frames_and_redoes_a_spoilt_window(
    interrupted, expected, qtc_command
):
    (interrupted / "window-000001.npz").write_bytes(b"PK")
    status, _, messages = qtc_command(f"{LINE} out.npy", *SLOW)
    assert status == 0 and "resuming: 2 of" in messages
    assert np.array_equal(np.load("out.npy"), expected)


@pytest.mark.slow
@pytest.mark.parametrize("change", ["options", "input"])
def test_other_work_is_never_mixed_in(change, interrupted, qtc_command):
    if change == "input":
        np.save("in.npy", np.load("in.npy") // 2)
    status, _, messages = qtc_command(f"{LINE} out.npy", *(SLOW if change == "input" else ()))
    assert status == 0 and "other input or options" in messages and "resuming" not in messages
    assert len(list(interrupted.glob("window-*"))) == 3


@pytest.mark.slow
def test_a_later_format_is_refused(interrupted, qtc_command):
    job = json.loads((interrupted / "job.json").read_text())
    (interrupted / "job.json").write_text(json.dumps(job | {"format": 2}))
    assert "has format 2" in qtc_command(f"{LINE} out.npy", *SLOW)[2]


@pytest.mark.slow
def test_a_killed_rank_ends_the_job_and_two_ranks_resume_to_the_frames_of_one(expected, two_ranks):
    with two_ranks(f"{LINE} out.npy", *SLOW) as job:
        while job.poll() is None and not list(Path().glob("*.qtc-work/*/window-*")):
            time.sleep(0.01)
        psutil.Process(job.pid).children()[-1].kill()
        assert "another rank stopped" in job.communicate(timeout=300)[1]
    assert job.returncode != 0 and not Path("out.npy").exists()
    with two_ranks(f"{LINE} out.npy", *SLOW) as job:
        assert "resuming" in job.communicate(timeout=300)[1]
    assert job.returncode == 0
    assert np.array_equal(np.load("out.npy"), expected)


JOBS_IN_A_ROW = """
import os, qtc_torch as qtc
from qtc_torch._io.writing.publishing import Publication

def job(name):
    qtc.restore_file("in.npy", name, rect=[(4, 4, 4, 4)], method="smooth", device="cpu")

def full_disk(self):
    raise OSError("no space")

job("first.npy")
job("second.npy")
publish, Publication.publish = Publication.publish, full_disk
try:
    job("failed.npy")
except OSError as error:
    open(f"rank{os.environ['RANK']}.txt", "w").write(str(error))
Publication.publish = publish
job("third.npy")
"""


@pytest.mark.slow
def test_ranks_run_jobs_in_a_row_and_share_the_first_ranks_failure(scene, qtc_command, two_ranks):
    np.save("in.npy", scene(3))
    Path("jobs.py").write_text(JOBS_IN_A_ROW)
    with two_ranks("", program="jobs.py") as job:
        try:
            said = job.communicate(timeout=120)[1]
        finally:
            job.terminate()
    assert job.returncode == 0, said
    assert np.array_equal(np.load("first.npy"), np.load("third.npy"))
    assert "another rank stopped" in Path("rank1.txt").read_text()
