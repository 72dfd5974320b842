"""``--output-dir``."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import qtc_torch as qtc
from qtc_torch._solving.solver import Solver

FILL = "--rect 8,8,6,4 --method smooth --window 6 --device cpu"


@pytest.fixture
def reels(scene, qtc_command):
    for seed, name in enumerate(("a.mkv", "c.npy")):
        qtc.write_video(name, scene(12, seed=seed))
    Path("b.mkv").write_bytes(b"not a film")


@pytest.mark.slow
def test_a_bad_file_stops_no_other_and_a_second_run_skips_and_resumes(reels, qtc_command, stop_at):
    line = f"restore a.mkv b.mkv c.npy --output-dir done {FILL}"
    with stop_at("window-000001", inside="c.npy"):
        assert qtc_command(line)[0] == 130
    written = Path("done/a.mkv").stat().st_mtime_ns
    status, _, said = qtc_command(line)
    assert status == 1 and "1 written, 1 finished already, 1 failed" in said
    assert "failed: b.mkv" in said and "resuming: 1 of" in said
    assert Path("done/a.mkv").stat().st_mtime_ns == written
    qtc_command(f"restore c.npy -o alone.npy {FILL}")
    assert np.array_equal(np.load("done/c.npy"), np.load("alone.npy"))
    assert sorted(path.name for path in Path("done").iterdir()) == [
        ".qtc-finished",
        "a.mkv",
        "c.npy",
    ]


@pytest.mark.slow
def test_a_glob_that_the_shell_left_is_expanded_and_folders_keep_their_names(
    reels, scene, qtc_command
):
    qtc.write_video("scan/", scene(3))
    assert qtc_command(f"restore *.npy scan --output-dir done {FILL}")[0] == 0
    assert Path("done/c.npy").is_file() and len(list(Path("done/scan").iterdir())) == 3


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("a.mkv other/A.mkv --output-dir done", "would both be written"),
        ("a.mkv a.mpg --output-dir done", "would both be written"),
        ("a.mkv --output-dir .", "would replace the input"),
        ("a.mkv c.npy -o out.mkv", "need --output-dir"),
        ("a.mkv --output-dir done --compare c.png", "names one file"),
    ],
)
def test_clashes_are_refused_before_any_work(words, cause, reels, qtc_command):
    status, _, said = qtc_command(f"restore {words} {FILL}")
    assert status == 1 and cause in said and not Path("done").exists()


@pytest.mark.slow
def test_ranks_share_the_files(reels, two_ranks):
    with two_ranks(f"restore a.mkv c.npy --output-dir done {FILL}") as job:
        said = job.communicate(timeout=300)[1]
    assert job.returncode == 0 and said.count("2 written") == 1
    assert said.count("wrote done") == said.count("% missing") == 2


def another_input(scene):
    Path("other").mkdir()
    qtc.write_video("other/c.npy", scene(12, seed=9))
    return "other/c.npy", "of another input"


def changed_input(scene):
    stamp = Path("c.npy").stat()
    np.save("c.npy", scene(12, seed=9))
    os.utime("c.npy", ns=(stamp.st_atime_ns, stamp.st_mtime_ns))
    return "c.npy", "of another input"


def emptied_output(scene):
    Path("done/c.npy").write_bytes(b"")
    return "c.npy", "has changed"


def other_options(scene):
    return "c.npy --grow 1", "other options"


def no_receipt(scene):
    shutil.rmtree("done/.qtc-finished")
    return "c.npy", "no batch is known"


@pytest.mark.slow
@pytest.mark.parametrize(
    "change", [another_input, changed_input, emptied_output, other_options, no_receipt]
)
def test_only_what_this_command_made_of_this_input_is_skipped(change, reels, scene, qtc_command):
    qtc_command(f"restore c.npy --output-dir done {FILL}")
    words, cause = change(scene)
    before = Path("done/c.npy").read_bytes()
    status, _, said = qtc_command(f"restore {words} --output-dir done {FILL}")
    assert status == 1 and cause in said and Path("done/c.npy").read_bytes() == before
    assert qtc_command(f"restore {words} --output-dir done {FILL} --overwrite")[0] == 0
    status, _, said = qtc_command(f"restore {words} --output-dir done {FILL} --max-memory 2G")
    assert status == 0 and f"skipped {words.split()[0]}" in said


@pytest.mark.slow
def test_a_finished_batch_can_be_moved(reels, qtc_command):
    qtc_command(f"restore c.npy --output-dir done {FILL}")
    shutil.copytree("done", "copy")
    assert "1 finished already" in qtc_command(f"restore c.npy --output-dir copy {FILL}")[2]


@pytest.mark.parametrize("given", ["scan", "scan/%06d.png", "scan/*.png"])
def test_an_input_never_passes_for_its_own_output(given, scene, qtc_command):
    qtc.write_video("scan/", scene(3))
    status, _, said = qtc_command(f"restore {given} --output-dir . {FILL}")
    assert status == 1 and "would replace the input" in said


@pytest.mark.slow
@pytest.mark.parametrize(
    "error", [torch.OutOfMemoryError(), RuntimeError("DefaultCPUAllocator: can't allocate memory")]
)
def test_running_out_of_memory_costs_one_file(error, reels, scene, qtc_command, monkeypatch):
    np.save("big.npy", scene(4, 40, 48))
    run = Solver.run

    def small_only(self, video, *more, **keywords):
        if len(video) == 4:
            raise error
        return run(self, video, *more, **keywords)

    monkeypatch.setattr(Solver, "run", small_only)
    status, _, said = qtc_command(f"restore big.npy c.npy --output-dir done {FILL}")
    assert status == 1 and "failed: big.npy: out of memory" in said and Path("done/c.npy").exists()


@pytest.mark.parametrize("first", ["clean --find None", "clean --find none", "restore"])
def test_a_run_that_found_nothing_does_not_count_for_one_that_searches(first, scene, qtc_command):
    qtc.write_video("a.npy", scene(4))
    assert qtc_command(f"{first} a.npy --output-dir done {FILL}")[0] == 0
    status, _, said = qtc_command(f"clean a.npy --output-dir done {FILL}")
    assert status == 1 and "it had other options" in said
