"""The defaults against the plain form of the paper's algorithm: time, profile and memory."""

import cProfile
import pstats
from functools import partial
from statistics import median
from typing import Any

import qtc_torch as qtc

from .commands import array_words, earlier_run, run_command
from .measuring import Bench, in_fresh_process, show

# No truncation step, which would only add to the baseline's time.
PLAIN: dict[str, Any] = {
    "preset": "paper",
    "rho": 1.1,
    "route": "svd",
    "rank": 0,
    "max_iterations": 40,
    "tolerance": 0,
}
_CONTENDERS: dict[str, dict[str, Any]] = {
    "qt-rnns2": {},
    "qt-nonlocal, fast": {"method": "qt-nonlocal", "effort": "fast"},
    "qt-nonlocal": {"method": "qt-nonlocal"},
    "qt-nonlocal, best": {"method": "qt-nonlocal", "effort": "best"},
}
_STAGES = {
    "validate": "choosing the time weight",
    "smooth_fill": "the smooth fill",
    "_best_rung": "choosing β on the grey clip",
    "_algorithm_3": "the ADMM loop",
    "complete": "all",
}


def against_plain_svd(bench: Bench) -> None:
    rows = []
    for clip, repeats in ((bench.clip("suzie"), 3), (bench.clip("akiyo"), 1)):
        observed = qtc.damage.random_pixels(clip.video.shape, 0.3)
        bench.restore(
            clip.video[:4], observed[:4], **PLAIN | {"max_iterations": 1}
        )  # loads libraries
        contenders = _CONTENDERS if repeats > 1 else {"qt-rnns2": {}}
        for name, options in {"plain": PLAIN, **contenders}.items():
            runs = [
                bench.restore(clip.video, observed, **options)
                for _ in range(repeats if name in ("plain", "qt-rnns2") else 1)
            ]
            result, seconds = runs[0][0], median(seconds for _, seconds in runs)
            if name == "plain":
                baseline = seconds
            score = qtc.psnr(result.video, clip.video)
            rows.append((clip.name, name, result.iterations, score, seconds, baseline / seconds))
    show(("Clip", "Solver", "Iterations", "PSNR", "Seconds", "Speed-up"), rows)


def published_schedule(bench: Bench) -> None:
    """``preset="paper"`` on suzie at SR 0.3, as a whole command, beside the earlier commit."""
    truth = bench.clip("suzie").video
    words = array_words(bench, truth, ~qtc.damage.random_pixels(truth.shape, 0.3))
    words = ("restore", *words, "--preset", "paper")
    run = partial(run_command, bench, words, "restored.npy", lambda video: qtc.psnr(video, truth))
    before, now = earlier_run(bench, "paper", run), run()
    row = (before.seconds, now.seconds, before.seconds / now.seconds, before.psnr, now.psnr)
    show(("Before, s", "Now, s", "Speed-up", "Before, dB", "Now, dB"), [row])


def profile(bench: Bench) -> None:
    """On a GPU, run it with ``CUDA_LAUNCH_BLOCKING=1``."""
    video = bench.clip("suzie").video
    observed = qtc.damage.random_pixels(video.shape, 0.3)
    bench.restore(video, observed)
    with cProfile.Profile() as profiler:
        bench.restore(video, observed)
    functions = pstats.Stats(profiler).get_stats_profile().func_profiles
    show(
        ("Stage", "Seconds"), [(stage, functions[name].cumtime) for name, stage in _STAGES.items()]
    )


def memory(bench: Bench) -> None:
    rows = []
    for method in ("smooth", "qt-rnns2", "qt-nonlocal"):
        usage = in_fresh_process(_restore_cif, bench, method)
        rows.append((method, round(usage.above_torch), round(usage.on_gpu)))
    show(("Method, 352×288×20", "MB above torch", "MB on the GPU"), rows)


def _restore_cif(bench: Bench, method: str) -> None:
    video = bench.clip("akiyo").video
    bench.restore(video, qtc.damage.random_pixels(video.shape, 0.3), method=method)
