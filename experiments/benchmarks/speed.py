"""The defaults against the plain form of the paper's algorithm: time, profile and memory."""

import cProfile
import pstats
from statistics import median
from typing import Any

import qtc_torch as qtc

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


def on_other_scenes(bench: Bench) -> None:
    """The middle 176×144 of each ``.mp4`` in the data folder, against 60 plain iterations."""
    if not (paths := sorted(bench.data.glob("*.mp4")) if bench.data else []):
        raise ValueError("this benchmark needs --data: a folder of .mp4 files")
    rows, plain = [], PLAIN | {"max_iterations": 60, "route": "auto"}
    for path in paths:
        video = qtc.read_video(path).numpy()[:20]
        top, left = (video.shape[1] - 144) // 2, (video.shape[2] - 176) // 2
        video = video[:, top : top + 144, left : left + 176].copy()
        observed = qtc.damage.random_pixels(video.shape, 0.3)
        results = (bench.restore(video, observed, **options)[0] for options in (plain, {}))
        rows.append((path.stem, *(qtc.psnr(result.video, video) for result in results)))
    show(("Scene", "Plain", "qt-rnns2"), rows)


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
