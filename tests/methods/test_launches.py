"""Counts of what the CUDA branches dispatch, taken on the CPU. They are not times."""

from functools import partial

import numpy as np
import pytest
import torch

import qtc_torch as qtc
from experiments import clips
from experiments.benchmarks.launches import as_on_a_gpu, logo_tile
from qtc_torch._solving.solver import Solver


@pytest.fixture(scope="module")
def carphone():
    return clips.load("carphone", clips.sample_path("carphone")).video


@pytest.mark.slow
@pytest.mark.parametrize(
    ("damage", "method", "most"),
    [
        ("logo", "qt-rnns2", 12_000),
        ("scattered", "qt-rnns2", 12_000),
        ("scattered", "qt-nonlocal", 12_000),
        ("logo", "qt-nonlocal", 14_500),
    ],
)
def test_a_solve_launches_little_and_keeps_to_its_planned_memory(damage, method, most, carphone):
    video, observed = carphone, qtc.damage.random_pixels(carphone.shape, 0.3)
    if damage == "logo":
        video, observed = logo_tile(carphone)
    if method == "qt-rnns2":  # its counts do not grow with the frame, and its SVDs are slow here
        video, observed = video[:, ::2, ::2].copy(), observed[:, ::2, ::2].copy()
    with as_on_a_gpu() as found:
        result = qtc.complete(video, observed, method, "cpu")
        planned = Solver.of(method, "cpu").working_bytes(observed.size)
    assert found.operators.total() <= most and found.reads <= 60
    assert found.peak_bytes <= planned and not found.grouped_convolutions
    if method == "qt-rnns2":
        assert found.operators["_linalg_svd"] == result.iterations, "the search for β took SVDs"


@pytest.mark.slow
@pytest.mark.parametrize("method", ["smooth", "qt-rnns2", "qt-nonlocal"])
@pytest.mark.parametrize("damage", ["scattered", "blocks", "text"])
def test_the_cuda_branches_give_the_cpus_picture(damage, method, scene):
    video = scene(6, 48, 64, pan=1)
    observed = {
        "scattered": qtc.damage.random_pixels(video.shape, 0.3),
        "blocks": qtc.damage.lost_blocks(video.shape, 0.1),
        "text": qtc.damage.text_overlay(video.shape, "LOGO"),
    }[damage]
    expected = qtc.complete(video, observed, method, "cpu", **_exactly(method)).video
    with as_on_a_gpu() as found:
        restored = qtc.complete(video, observed, method, "cpu").video
        planned = Solver.of(method, "cpu").working_bytes(observed.size)
    assert np.abs(restored.astype(int) - expected)[~observed].mean() < 0.1
    assert found.peak_bytes <= planned


def _exactly(method):
    return {"route": "gram"} if method == "qt-rnns2" else {}


@pytest.mark.slow
def test_cleaning_a_dirty_film_reads_little_for_each_frame():
    bunny = clips.load("bunny", clips.sample_path("bunny"), 24).video
    worn, _ = qtc.damage.wear(bunny[:, 200:392, 300:556].copy(), ["dirt", "grain"])
    with as_on_a_gpu() as found:
        qtc.clean(worn, device="cpu")
    assert found.reads <= 2.5 * len(worn) and found.operators.total() <= 500 * len(worn)


@pytest.mark.slow
def test_fifty_dead_pixels_cost_at_most_twice_what_one_does(scene):
    video, counts = scene(6, 500, 1000, pan=1, blur=3), []
    for places in (np.s_[:, 50, 50], np.s_[:, 50::100, 50::100]):
        observed = np.ones(video.shape[:3], bool)
        observed[places] = False
        with as_on_a_gpu() as found:
            result = qtc.complete(
                video * observed[..., None], observed, "qt-nonlocal", "cpu", effort="fast"
            )
        assert np.abs(result.video.astype(int) - video).max() <= 3
        counts.append((found.operators.total(), found.reads))
    assert (np.array(counts[1]) <= 2 * np.array(counts[0])).all()


def _default_jobs(video):
    scattered = qtc.damage.random_pixels(video.shape, 0.3)
    logo = np.ones(video.shape[:3], bool)
    logo[:, 12:32, 8:28] = False
    solid = qtc.damage.lost_blocks(video.shape, 0.1) & qtc.damage.dropped_frames(video.shape, [3])
    for method in qtc.methods.names():
        brief = {} if method == "qt-nonlocal" else {"max_iterations": 2}
        yield partial(qtc.complete, video, scattered, method, **brief)
    for observed in (logo, solid):
        yield partial(qtc.complete, video, observed, "qt-nonlocal", effort="fast")
    noisy = video + np.random.default_rng(0).normal(0, 10, video.shape)
    yield partial(qtc.complete, noisy, None, "qt-nonlocal", noise="auto")
    worn, _ = qtc.damage.wear(video, ["dirt", "scratches", "captions"])
    yield partial(qtc.clean, worn, overlays=[(0, 24, 64, 24)])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::qtc_torch.ConvergenceWarning")
def test_no_default_path_reaches_a_batched_lu(scene):
    """Torch would give it to MAGMA, which cannot run on a T4."""
    for job in _default_jobs(scene(6, 48, 64, pan=1)):
        with as_on_a_gpu() as found:
            job(device="cpu")
        assert not found.batched_lu, job.keywords or job.args[2:]


@pytest.mark.parametrize(
    "by_lu",
    [
        torch.linalg.inv,
        torch.linalg.inv_ex,
        torch.linalg.det,
        torch.linalg.slogdet,
        torch.linalg.lu,
        torch.linalg.lu_factor,
        lambda x: torch.linalg.solve(x, x),
    ],
)
def test_a_batched_lu_would_be_seen(by_lu):
    with as_on_a_gpu() as found:
        by_lu(torch.eye(20))
        assert not found.batched_lu
        by_lu(torch.eye(20).expand(2, -1, -1))
        assert found.batched_lu
