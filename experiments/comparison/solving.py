"""Solving one cell, and measuring it as it goes."""

import contextlib
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch

import qtc_torch as qtc

from ..internals import Iterate, Parameters, Routing, device_name, routed, synchronize, traced
from . import returned, routes
from .cases import Case, Row
from .cells import Cell
from .plugins import Plugin
from .returned import Solution
from .store import FORMAT
from .traces import Trace
from .worker import Worker, WorkerError

_LEAST_ERROR = 1e-12  # the mean squared error, with the peak at 1, under which a frame is exact


def solve(cell: Cell, device: torch.device, worker: Worker) -> tuple[Row, np.ndarray | None]:
    """Give the cell's row and video. A failure is a row too, with ``error`` in place of scores."""
    clip = cell.case.clip
    row: Row = {"format": FORMAT, **cell.identity, "peak": clip.peak}
    row |= {"divisor": clip.divisor} if clip.divisor else {}
    row |= {"set": cell.changes} if cell.changes else {}
    row |= {"device": device_name(device), "torch": torch.__version__}
    try:
        if isinstance(cell.entry.run, Plugin):
            # The mask that names the cell is handed over, and is not drawn a second time.
            case = replace(cell.case, fixed=cell.case.observed)
            figures, video = worker.call(_measure, replace(cell, case=case), device)
        else:
            figures, video = _measure(cell, device)
    except WorkerError as error:
        return row | {"error": str(error)}, None
    except Exception as error:  # whatever one method does, the others still run
        return row | {"error": f"{type(error).__name__}: {error}"}, None
    return row | figures, video


def _measure(cell: Cell, device: torch.device) -> tuple[Row, np.ndarray]:
    case, run, options = cell.case, cell.entry.run, cell.entry.options
    damaged, observed, watcher = case.damaged, case.observed, _Watcher(case, device)
    if isinstance(run, Plugin):
        offered = _offered_to(run, case, watcher)
        with watcher.watching():
            answer = run.call(damaged, observed.copy(), offered, options)
        solution = returned.solution_of(answer, case)
        watcher.check_estimates(cell.method)
    else:
        with watcher.watching():
            result = run(damaged, observed, device=device, callback=watcher.score, **options)
        solution = Solution(result.video, result.converged, [r.change for r in result.history])
    video = case.as_stored(solution.video)
    row: Row = {
        name: getattr(qtc, name)(video, case.clip.video, peak=case.clip.scaled_peak)
        for name in ("psnr", "assim", "ssim")
    }
    iterations: int | None = len(solution.changes) or watcher.calls
    if isinstance(run, Plugin) and not iterations:
        iterations = None
    row |= {"seconds": watcher.total, "iterations": iterations, "converged": solution.converged}
    row |= routes.row_fields(watcher.routing.taken)
    row |= {"curve": watcher.curve, "changes": solution.changes or watcher.changes}
    trace = watcher.trace.finished()
    return row | ({"trace": trace} if trace else {}), video


def _offered_to(plugin: Plugin, case: Case, watcher: "_Watcher") -> dict[str, Any]:
    """Give the keywords that a user's method gets if it names them."""
    offered = {"callback": watcher.score_any, "noise": case.noise, "device": watcher.device}
    for name, parameter in plugin.parameters().items():
        has_own_value = parameter.default is not parameter.empty and parameter.default is not None
        if has_own_value and (name == "device" or (name == "noise" and not case.noise)):
            del offered[name]
    return offered


class _Watcher:
    """Measures a solve as it goes. Its clock stops for that, and while the drivers are timed."""

    def __init__(self, case: Case, device: torch.device) -> None:
        self.case, self.device, self.peak = case, device, case.clip.scaled_peak
        self.reference = torch.from_numpy(case.clip.video).to(device, torch.float32)
        # The range that `qtc.psnr` clips each frame to.
        self.lowest = self.reference.amin((1, 2, 3), keepdim=True).clamp(max=0)
        self.highest = self.reference.amax((1, 2, 3), keepdim=True).clamp(min=self.peak)
        self.curve: list[list[float]] = []  #: seconds and PSNR
        self.changes: list[float] = []  #: of a user's estimates, each relative to its own norm
        self.calls, self.total = 0, 0.0
        self.trace, self.routing = Trace(), Routing()
        self._zero = 0.0
        self._last: torch.Tensor | None = None

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        with (
            warnings.catch_warnings(action="ignore", category=qtc.ConvergenceWarning),
            traced(self._trace_iterate),
            routed(self.routing),
        ):
            self._zero = time.perf_counter()
            yield
            self.total = self._seconds()

    def score(self, iteration: int, estimate: torch.Tensor) -> None:
        with self._clock_stopped() as seconds:
            if self._is_whole(estimate):
                self._add_to_curve(seconds, estimate)

    def score_any(self, iteration: int, estimate: Any) -> None:
        """Score a user's estimate, which may be any array or tensor, and note how far it moved."""
        with self._clock_stopped() as seconds:
            self.calls += 1
            try:
                array = returned.as_real_array(estimate)
            except TypeError:
                raise TypeError(
                    "call callback(iteration, estimate) with an array of real numbers"
                ) from None
            if self._is_whole(array) and array.shape[3:] in ((1,), (3,)):
                current = torch.from_numpy(array.astype(np.float32)).to(self.device)
                last = torch.from_numpy(self.case.damaged) if self._last is None else self._last
                self.changes.append(float((current - last.to(current)).norm() / current.norm()))
                self._last = current
                self._add_to_curve(seconds, current)

    def check_estimates(self, method: str) -> None:
        """Drop the curves of a user's method if its estimates were not like the video."""
        last = None if self._last is None else self._last.expand_as(self.reference).cpu().numpy()
        if self.calls and (last is None or not returned.is_on_scale(last, self.case)):
            self.curve, self.changes = [], []
            warnings.warn(
                f"{method} has no curves: give callback estimates of the video's shape and scale",
                stacklevel=1,
            )

    def _add_to_curve(self, seconds: float, estimate: torch.Tensor) -> None:
        errors = estimate.clamp(self.lowest, self.highest) - self.reference
        per_frame = errors.div_(self.peak).square_().mean((1, 2, 3))
        inexact = per_frame[per_frame > _LEAST_ERROR]  # `qtc.psnr` leaves out exact frames too
        self.curve.append([seconds, float(-10 * inexact.log10().mean())])

    def _trace_iterate(self, iterate: Iterate, parameters: Parameters) -> None:
        with self._clock_stopped():
            if self._is_whole(iterate.state.h):
                self.trace.add(iterate, parameters)

    def _is_whole(self, estimate: torch.Tensor | np.ndarray) -> bool:
        """A clip too large for the device comes in tiles."""
        return estimate.shape[:3] == self.reference.shape[:3]

    def _seconds(self) -> float:
        synchronize(self.device)
        return time.perf_counter() - self._zero - self.routing.timing_seconds

    @contextlib.contextmanager
    def _clock_stopped(self) -> Iterator[float]:
        seconds = self._seconds()
        yield seconds
        self._zero += self._seconds() - seconds
