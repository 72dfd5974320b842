"""Sharing a comparison between processes, and saying how its slices were decomposed."""

import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
import torch
import torch.distributed as dist

from experiments import run
from experiments.comparison import routes
from experiments.cuda_on_cpu import cuda_branches, svd_from_gram
from qtc_torch._jobs.launching import Launcher
from qtc_torch._jobs.ranks import Ranks
from qtc_torch.linalg import _timing


def stored_rows(out="out"):
    return list(map(json.loads, Path(out, "results.jsonl").read_text().splitlines()))


def as_a_script(flags, **environment):
    """It returns only when every process that holds its output has ended."""
    command = [sys.executable, run.__file__, "--data", "data", "--device", "cpu", *flags.split()]
    return subprocess.run(
        command, capture_output=True, text=True, timeout=300, env=os.environ | environment
    )


def written(out):
    return sorted(path.relative_to(out) for path in Path(out).rglob("*"))


@pytest.mark.slow
def test_two_jobs_give_the_scores_and_files_of_one(runner):
    flags = "--methods smooth rnns1-paper --sample-rates 0.3 0.5"
    assert runner(flags, "one", figures=True)[0] == runner(f"{flags} --jobs 2", "two")[0] == 0
    for one, two in zip(stored_rows("one"), stored_rows("two"), strict=True):
        assert one["psnr"] == pytest.approx(two["psnr"], abs=0.01)
    assert written("one") == written("two")
    assert "0 of 4 cells" in runner(flags, "two")[2]


@pytest.mark.slow
@pytest.mark.parametrize("failure", ["raise KeyError", "os._exit(0)", "os.kill(os.getpid(), 9)"])
def test_a_job_that_fails_or_dies_never_gives_status_0(failure, runner):
    Path("mine.py").write_text(f"import os\ndef bad(damaged, observed): {failure}")
    done = as_a_script("--methods mine.py:bad smooth --jobs 2")
    assert done.returncode == 1 and "Traceback" not in done.stderr


@pytest.mark.slow
def test_forked_jobs_with_several_threads_each_finish_and_refuse_a_bad_request_once(runner):
    done = as_a_script("--methods smooth tnn --jobs 2", MKL_NUM_THREADS="4", MKL_DYNAMIC="FALSE")
    assert done.returncode == 0 and "2 threads), in 2 jobs" in done.stderr
    done = as_a_script("--methods absent --jobs 2")
    assert done.returncode == 1 and done.stderr.count("\n") == 1


def test_a_bad_request_is_refused_before_any_job_starts(runner, monkeypatch):
    monkeypatch.setattr(Launcher, "run_ranks", pytest.fail)
    status, _, said = runner("--methods absent --jobs 2")
    assert status == 1 and said.count("no method") == 1
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    assert "under torchrun" in runner("--jobs 2")[2]


@pytest.mark.slow
def test_ranks_divide_the_threads_and_take_the_gpus_in_turn(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 5)
    script = (
        "from os import environ; import torch\n"
        "with open(environ['RANK'], 'w') as file:\n"
        "    print(environ['LOCAL_RANK'], torch.get_num_threads(), file=file)"
    )
    assert Launcher().run_ranks(partial(exec, script, {}), 3, gpus=[0, 1]) == 0
    assert [Path(rank).read_text() for rank in "012"] == ["0 1\n", "1 2\n", "0 2\n"]


@pytest.mark.parametrize("store", [dist.HashStore, lambda: None])
def test_each_task_is_claimed_exactly_once(store):
    shared, cpu = store(), torch.device("cpu")
    ranks = [Ranks(rank, 3, cpu, store=shared) for rank in range(3)]
    assert all(sum(rank.claim(f"task {n}") for rank in ranks * 2) == 1 for n in range(20))


@pytest.fixture
def on_cuda(monkeypatch):
    """The CUDA branches, on which each route takes the seconds that the test gives it."""
    seconds, trial = {"gesvda": 1.0, "gesvd": 9.0, "svd": 9.0, "gram": 0.6}, _timing.trial

    def timed(mapper, batch, route, *more):
        return trial(mapper, batch, route, *more)._replace(seconds=seconds[route])

    monkeypatch.setattr(_timing, "trial", timed)
    monkeypatch.setattr("qtc_torch._jobs.diagnosis.trial", timed)
    with cuda_branches(svd_from_gram):
        yield seconds


def test_each_row_names_its_device_route_and_driver(runner):
    _, _, said = runner("--methods tnn qt-rnns2 smooth --set tnn.max_iterations=2 --device cpu")
    assert [(row["route"], row["driver"]) for row in stored_rows()] == [
        ("gram", None),
        ("gram", None),
        (None, None),
    ]
    assert f"on cpu ({stored_rows()[0]['device']})" in said and "32x24x6: route gram" in said


@pytest.mark.slow
def test_the_batched_driver_scores_as_the_exact_one_which_every_method_can_take(runner, on_cuda):
    flags = "--methods tnn qt-rnns2 smooth --device cpu"
    _, _, said = runner(flags)
    assert "32x24x6: route svd, driver gesvda\n" in said
    batched = stored_rows()
    assert "2 of 3 cells" in runner(f"{flags} --route svd")[2]
    assert [row["driver"] for row in batched] == ["gesvda", "gesvda", None]
    assert [row["driver"] for row in stored_rows()] == ["default", "default", None]
    for one, exact in zip(batched, stored_rows(), strict=True):
        assert one["psnr"] == pytest.approx(exact["psnr"], abs=0.02) and "set" not in exact


def test_gram_is_advised_where_it_is_over_twice_as_fast(on_cuda):
    on_cuda["gram"] = 0.4
    asked = [((4, 8, 9), "auto"), ((4, 8, 9), "svd")]
    advised, chosen = routes.announcements(asked, torch.device("cpu"))
    assert "gram would be 2.5 times as fast" in advised and "gram" not in chosen
