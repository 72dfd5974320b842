"""Small problems that show whether a device computes what the CPU does, and how fast."""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from .. import damage, linalg, methods
from .._pipeline.arrays import clean
from .._solving.completion import complete
from .._solving.solver import Result
from ..linalg._timing import route_seconds

_SIZES = ((144, 176), (288, 352))
_SMALLEST_LIMIT = 1.5
_SHAPE = (8, 48, 64)
# Matching patches is discrete, so rounding moves that method further than the others.
_CASES: tuple[tuple[str, str, dict[str, Any], float], ...] = (
    ("scattered", "smooth", {"time_weight": 3.0}, 0.1),
    ("scattered", "qt-rnns2", {"route": "svd", "beta": 2.0}, 0.2),
    ("scattered", "qt-rnns2", {"route": "gram", "beta": 2.0}, 0.2),
    ("scattered", "qt-nonlocal", {"effort": "fast"}, 1.5),
    ("solid holes", "qt-nonlocal", {"effort": "fast"}, 1.5),
    ("fixed overlay", "qt-nonlocal", {"effort": "fast"}, 1.5),
)


class Check(NamedTuple):
    name: str
    difference: float | None  #: RMS from the CPU's result, in grey levels; None after an error
    limit: float
    seconds: float
    error: str | None = None

    @property
    def passed(self) -> bool:
        return self.difference is not None and self.difference <= self.limit


def checks(device: torch.device) -> Iterator[Check]:
    t, y, x, c = np.indices((*_SHAPE, 3))
    video = 128 + 60 * np.sin((x + t) / 4 + c) * np.cos(y / 5) + 30 * np.sin((x + t) * y / 200)
    for name, solve, limit in _problems(video):
        try:
            expected, began = solve(device="cpu", dtype=torch.float64).video, time.perf_counter()
            difference = float(np.sqrt(np.square(solve(device=device).video - expected).mean()))
        except Exception as error:  # the report is for just such faults
            yield Check(name, None, limit, 0, f"{type(error).__name__}: {error}")
        else:
            yield Check(name, difference, limit, time.perf_counter() - began)


def _problems(video: np.ndarray) -> Iterator[tuple[str, Callable[..., Any], float]]:
    for kind, method, options, limit in _CASES:
        name = f"{kind}, {method} {options.get('route', '')}".strip()
        yield name, partial(complete, video, _observed(kind), method, **options), limit
    noisy = video + np.random.default_rng(0).normal(0, 10, video.shape)
    yield "noise, qt-nonlocal", partial(complete, noisy, None, "qt-nonlocal", noise=10), 1.5
    worn = damage.wear(video.round().astype(np.uint8), ["dirt", "scratches", "captions"])[0]
    overlays = [(0, _SHAPE[1] // 2, _SHAPE[2], _SHAPE[1] // 2)]
    yield "finding", partial(clean, worn.astype(float), overlays=overlays, effort="fast"), 2.0
    yield from _smallest_problems(video[:2, :16, :16])


def _smallest_problems(video: np.ndarray) -> Iterator[tuple[str, Callable[..., Any], float]]:
    """Every job on one picture and on two. An axis of length 1 can take other kernels."""
    observed = damage.random_pixels(video.shape, 0.6)
    jobs: dict[str, Callable[..., Any]] = {}
    for method in methods.names():
        iterates = hasattr(methods.options(method), "max_iterations")
        brief: dict[str, Any] = {"max_iterations": 4} if iterates else {}
        jobs[method] = partial(complete, method=method, **brief)
    jobs["noise"] = partial(complete, method="qt-nonlocal", noise="auto")
    jobs["finding"] = partial(clean, overlays=[(0, 0, 16, 16)])

    def on_both(job: Callable[..., Any], **settings: Any) -> Result:
        with warnings.catch_warnings(action="ignore"):  # that it is too short to settle or search
            results = [job(video[:count], observed[:count], **settings) for count in (1, 2)]
        return Result(np.concatenate([result.video for result in results]), True, ())

    for name, job in jobs.items():
        yield f"smallest, {name}", partial(on_both, job), _SMALLEST_LIMIT


def route_times(device: torch.device) -> Iterator[tuple[str, dict[str, float]]]:
    for height, width in _SIZES:
        noise = np.random.default_rng(0).normal(0, 0.02, (20, height, width, 4))
        slices = torch.from_numpy(noise).to(device, torch.float32)
        yield f"{width}x{height}", route_seconds(partial(_threshold, slices), device)


def _threshold(slices: torch.Tensor, route: str) -> None:
    linalg.svt(slices, 0.3, route=route)


def _observed(kind: str) -> np.ndarray:
    if kind == "scattered":
        return damage.random_pixels(_SHAPE, 0.4)
    if kind == "solid holes":
        return damage.lost_blocks(_SHAPE, 0.1) & damage.dropped_frames(_SHAPE, [4])
    observed = np.ones(_SHAPE, bool)
    observed[:, 12:32, 8:28] = observed[:, :, 60] = False
    return observed
