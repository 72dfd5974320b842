"""The caller's torch settings neither change a result nor are changed by a solve."""

import contextlib
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import qtc_torch as qtc
from qtc_torch._base.precision import full_precision
from qtc_torch._solving import solver

backends = torch.backends
pytestmark = pytest.mark.filterwarnings("ignore::qtc_torch.ConvergenceWarning")


@pytest.fixture
def case(scene):
    video = scene(6, 40, 48, pan=1)
    return video, qtc.damage.random_pixels(video.shape, 0.5)


@pytest.fixture
def coarse():
    operators = (backends, backends.cuda.matmul, backends.mkldnn.matmul)
    for operator in operators[1:]:
        operator.fp32_precision = "none"
    backends.fp32_precision = "tf32"
    yield
    for operator in operators:
        operator.fp32_precision = "none"


def test_the_solver_runs_in_full_precision_and_the_callback_does_not(case, coarse, monkeypatch):
    def state():
        return backends.mkldnn.matmul.fp32_precision, torch.is_autocast_enabled("cpu")

    inside, outside, problem = [], [], solver.Solver.problem
    monkeypatch.setattr(solver.Solver, "problem", lambda *a: inside.append(state()) or problem(*a))
    with torch.autocast("cpu"):
        qtc.complete(
            *case,
            "smooth",
            "cpu",
            callback=lambda *_: outside.append((*state(), backends.cudnn.allow_tf32)),
        )
    assert inside == [("ieee", False)] and set(outside) == {("tf32", True, True)}


@pytest.mark.filterwarnings("ignore:.*CUDA is not available")
@pytest.mark.parametrize("kind", ["cpu", "cuda"])
@pytest.mark.parametrize("own", ["none", "tf32"])
def test_an_inherited_setting_stays_inherited_and_an_own_one_stays_own(own, kind, coarse):
    operator = backends.cuda.matmul if kind == "cuda" else backends.mkldnn.matmul
    operator.fp32_precision = own
    with full_precision(torch.device(kind)):
        assert operator.fp32_precision == "ieee"
    assert operator.fp32_precision == "tf32"
    backends.fp32_precision = "ieee"
    assert operator.fp32_precision == ("ieee" if own == "none" else "tf32")


@contextlib.contextmanager
def odd_defaults():
    """Any tensor made without naming its device then holds no data, as if it were elsewhere."""
    torch.set_default_dtype(torch.float64)
    try:
        with torch.device("meta"), torch.autocast("cpu"):
            yield
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.slow
@pytest.mark.parametrize("method", qtc.methods.names())
def test_defaults_do_not_reach_a_tiled_solve(method, case):
    options = {"tile": 32, "window": 4} | ({} if method == "qt-nonlocal" else {"max_iterations": 3})
    expected = qtc.complete(*case, method, "cpu", **options).video
    with odd_defaults():
        assert np.array_equal(qtc.complete(*case, method, "cpu", **options).video, expected)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"window": 8}])
def test_nor_solid_damage_nor_the_scores(options, scene):
    video = scene(9, 64, 96, pan=2)
    observed = qtc.damage.lost_blocks(video.shape, 0.03) & qtc.damage.dropped_frames(
        video.shape, [4]
    )
    observed[:, 20:40, 20:40] = observed[:, :, 80] = False

    def scores():
        restored = qtc.complete(video, observed, "qt-nonlocal", "cpu", effort="fast", **options)
        return [score(restored.video, video) for score in (qtc.psnr, qtc.assim, qtc.ssim)]

    expected = scores()
    with odd_defaults():
        assert scores() == expected


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["scratches", "impulses"])
def test_nor_finding_nor_denoising(kind, scene):
    worn, _ = qtc.damage.wear(scene(6, 64, 96, pan=1, blur=6), ["dirt", kind])
    settings = {"overlays": [(5, 5, 30, 20)], "effort": "fast", "noise": 3, "device": "cpu"}
    expected = qtc.clean(worn, **settings)
    with odd_defaults():
        assert expected.found[kind] and np.array_equal(
            qtc.clean(worn, **settings).video, expected.video
        )


@pytest.mark.slow
@pytest.mark.parametrize("judge", [qtc.estimate_psnr, qtc.tune])
def test_estimate_and_tune_take_completes_arguments_and_tile(judge, case):
    shapes = set()
    settings = {
        "dtype": torch.float32,
        "progress": False,
        "max_memory": "1G",
        "tile": 32,
        "window": 4,
    }
    expected = judge(*case, "smooth", "cpu", **settings)
    with odd_defaults():
        found = judge(*case, "smooth", "cpu", callback=lambda n, x: shapes.add(x.shape), **settings)
    assert found == expected and shapes and all(max(shape) <= 32 for shape in shapes)


@pytest.mark.slow
@pytest.mark.parametrize("judge", [qtc.estimate_psnr, qtc.tune])
def test_estimate_and_tune_retry_when_memory_runs_out(judge, case, monkeypatch):
    run, sides = solver.Solver.run, []

    def cramped(self, video, *more):
        sides.append(max(video.shape))
        if sides[-1] > 40:
            raise torch.OutOfMemoryError
        return run(self, video, *more)

    monkeypatch.setattr(solver.Solver, "run", cramped)
    judge(*case, "smooth")
    assert sides[0] == 48 and sides[-1] <= 40


class OnApple(torch.Tensor):
    """Says that it is on MPS, and like MPS has no float64."""

    device = torch.device("mps")

    def cpu(self):
        return self.as_subclass(torch.Tensor)

    def double(self):
        raise TypeError("MPS has no float64")

    def to(self, *given, **more):
        assert torch.float64 not in given, "MPS has no float64"
        return super().to(*given, **more)


def test_a_tensor_on_a_device_without_float64_is_scored(case):
    video, other = torch.from_numpy(case[0]), torch.from_numpy(case[0] // 2)
    assert qtc.psnr(video.as_subclass(OnApple), other.as_subclass(OnApple)) == qtc.psnr(
        video, other
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "spelt"), [("restore --help", b"B-1"), ("methods qt-rnns2", b"first beta")]
)
def test_a_windows_pipe_gets_words_for_greek_letters(words, spelt):
    environment = os.environ | {"PYTHONIOENCODING": "cp1252", "COLUMNS": "200"}
    command = [sys.executable, "-m", "qtc_torch", *words.split()]
    assert spelt in subprocess.check_output(command, env=environment)


@pytest.mark.filterwarnings("ignore:.*CUDA is not available")
def test_cudnn_is_exact_until_the_last_of_two_threads_leaves(monkeypatch):
    def state():
        cudnn = backends.cudnn
        return (
            cudnn.conv.fp32_precision,
            cudnn.benchmark,
            cudnn.deterministic,
            torch.is_grad_enabled(),
        )

    monkeypatch.setattr(backends.cudnn, "benchmark", True)
    backends.cudnn.allow_tf32 = True
    before, job = state(), full_precision(torch.device("cuda"))
    with ThreadPoolExecutor(1) as other:
        with full_precision(torch.device("cuda")):
            other.submit(job.__enter__).result()
        assert other.submit(state).result() == ("ieee", False, True, False)
        other.submit(job.__exit__, None, None, None).result()
    assert state() == before == ("tf32", True, False, True) and backends.cudnn.allow_tf32


@pytest.mark.slow
def test_odd_defaults_change_no_plate_watermark_or_pattern_in_the_noise(scene):
    video, random = scene(10, 64, 112, blur=6) * 1.0, np.random.default_rng(0)
    video[:, 8:26, 10:100] /= 2
    video[:, 14:20, 20:90:6] = 255
    word = video[:, 36:56, 10:100]
    word += (np.arange(90) % 15 < 8)[:, None] * 0.4 * (255 - word)
    noise = random.normal(size=video.shape) * np.repeat([1, 6], 5)[:, None, None, None]
    worn = np.uint8((video + noise + random.normal(0, 2, (112, 1))).clip(0, 255))
    boxes = [(4, 4, 104, 26), (4, 32, 104, 28)]
    settings = {"find": (), "overlays": boxes, "effort": "fast", "noise": "auto", "device": "cpu"}
    expected = qtc.clean(worn, **settings)
    with odd_defaults():
        assert np.array_equal(qtc.clean(worn, **settings).video, expected.video)
