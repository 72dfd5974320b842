"""What can stand in a column of the comparison. To add a method, add a line to `ENTRIES`."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import qtc_torch as qtc

from .internals import Solver, checked, solve_in_groups


class Entry(NamedTuple):
    """``run(damaged, observed, device=, callback=, **options)`` returns a `qtc.Result`."""

    run: Callable[..., qtc.Result]
    options: dict[str, Any]


def built_in(method: str, **changes: Any) -> Entry:
    options = dataclasses.replace(qtc.methods.options(method), **changes)
    return Entry(partial(qtc.complete, method=method), dataclasses.asdict(options))


def _real_channels(video: np.ndarray, observed: np.ndarray, **settings: Any) -> qtc.Result:
    """Each channel alone. A grey quaternion matrix is a real matrix times a unit quaternion."""
    settings["callback"] = None
    results = [qtc.complete(video[..., [c] * 3], observed, **settings) for c in range(3)]
    return qtc.Result(
        np.stack([result.video[..., 0] for result in results], -1),
        all(result.converged for result in results),
        sum((result.history for result in results), ()),
    )


def _nonlocal_with(
    video: np.ndarray, observed: np.ndarray, device: Any, callback: Any, **switches: Any
) -> qtc.Result:
    solver = Solver.of("qt-nonlocal", device)
    method = dataclasses.replace(solver.method, solve=partial(solve_in_groups, **switches))
    result = dataclasses.replace(solver, method=method).run(*checked(video, observed))
    return dataclasses.replace(result, video=result.video.numpy())


# From zeros, so that the model is measured and not the warm start.
_COLD: dict[str, Any] = {
    "start": "zeros",
    "beta": 0.1,
    "sparsity": 0.05,
    "rank": 1,
    "tolerance": 1e-3,
}

RNNS_ABLATION = {
    "cold": built_in("qt-rnns2", **_COLD),
    "cold-no-sparsity": built_in("qt-rnns2", **_COLD | {"sparsity": 0.0}),
    "cold-no-truncation": built_in("qt-rnns2", **_COLD | {"rank": 0}),
    "cold-three-rounds": built_in("qt-rnns2", **_COLD, rounds=3),
    "cold-no-logarithm": built_in("qt-rnns1", **_COLD),
    "cold-real-channels": Entry(_real_channels, built_in("qt-rnns2", **_COLD).options),
}
NONLOCAL_ABLATION = {
    "nonlocal-no-warm-start": Entry(_nonlocal_with, {"warm": False}),
    "nonlocal-no-motion": Entry(_nonlocal_with, {"follow_motion": False}),
    "nonlocal-quaternion": Entry(_nonlocal_with, {"quaternion": True}),
}
ENTRIES = {
    **{name: built_in(name) for name in qtc.methods.names()},
    "rnns2-paper": built_in("qt-rnns2", **Solver.of("qt-rnns2", "cpu").method.presets["paper"]),
    "nonlocal-denoising": built_in("qt-nonlocal", noise="auto"),
    **RNNS_ABLATION,
    **NONLOCAL_ABLATION,
}
