"""Inpainting a file: each field in its work folder, shared between the ranks."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from statistics import fmean
from typing import Any

import torch

from .._base.background import prefetched
from .._base.options import non_default
from .._base.streams import Repeatable
from .._pipeline.fields import FileFrame
from .._pipeline.inpaint import Filled, filled
from .._solving.pieces import Pieces
from .._solving.plan import Plan, in_smaller_tiles, make_plan
from .._solving.quality import expected_psnr, tuned
from .._solving.sampling import FOR_ESTIMATING, FOR_TUNING, sample_tiles
from .._solving.solver import Solver
from .._solving.windows import lay_out
from ..methods._plate import Plate
from .earlier_releases import as_it_was_cut
from .progress import Progress
from .reading import Reading, missing_shares
from .task import Task
from .work_folder import WorkFolder, fill_identity, jobs_in, open_work


class Fill:
    """That of one field. Its windows are solved as `values` reaches them."""

    def __init__(self, task: Task, reading: Reading) -> None:
        self.task, self.frames, self.probe = task, reading.frames, reading.probe
        self._done = 0.0
        identity = fill_identity(reading.digest, task.solver, task.limits, task.tune)
        identity |= {"plate": task.plate.digest()} if task.plate else {}
        self.plate = self._plate()
        self.folder, settings = open_work(task, identity, self._settings)
        plan = Plan(settings["window"], settings["tile"], task.limits.tile is not None)
        self.solver = replace(
            task.solver.changed(settings["options"]), stored_route=settings.get("route")
        )
        probe = as_it_was_cut(self.probe, settings)
        self.pieces = Pieces(
            probe,
            self.solver,
            plan,
            self.folder,
            advance=self._restoring,
            plate=self.plate,
            notes_invention=True,
        )
        self.pending = task.ranks.broadcast(self.pieces.unfinished)

    def prepare(self) -> bool:
        """Do what must come before `values`, and wait for the other ranks. True if all converged.

        A single rank leaves its windows to `values`, and saves a reading of the input.
        """
        ranks, passes = self.task.ranks, self.pieces.passes
        tasks = list(map(ranks.share, ranks.broadcast(passes.unfinished)))
        passes.run(Repeatable(lambda: prefetched(self.frames)), tasks, self._following)
        ranks.gather(None)
        if ranks.count > 1:
            self.pieces.solve(prefetched(self.frames), ranks.share(self.pending))
        return all(ranks.gather(self.pieces.converged))

    def values(self) -> Iterator[Filled[FileFrame]]:
        """Each frame, and the values of what it is missing."""
        for count, one in enumerate(filled(self.pieces, prefetched(self.frames)), 1):
            self._restoring(count)
            yield one

    def squared_error(self) -> float:
        """To be expected over the missing pixels, as a share of white's square."""

        def error(plan: Plan) -> float:
            tiles = sample_tiles(prefetched(self.frames), self.probe, plan, FOR_ESTIMATING)
            return 10 ** (-expected_psnr(tiles, self.probe.scale, self.solver) / 10) if tiles else 0

        return in_smaller_tiles(error, self.pieces.plan, self.probe.shape)

    def _plate(self) -> Plate | None:
        if self.task.plate is None:
            return None
        solver = self.task.solver
        picture = torch.from_numpy(self.task.plate.pixels[self.frames.rows])
        plate = Plate(picture, self.probe.scale, solver.device, solver.dtype)
        plate.check(self.frames, self.probe.missing)
        return plate

    def _restoring(self, frames: float) -> None:
        self._done = max(frames, self._done)
        self.task.callback(Progress("restoring", self._done, self.probe.shape[0]))

    def _following(self, frames: float) -> None:
        self.task.callback(Progress("following", frames, self.probe.shape[0]))

    def _settings(self) -> dict[str, Any]:
        probe, solver = self.probe, self.task.solver
        plan = make_plan(probe.shape, probe.dtype, solver, self.task.limits)
        lay_out(probe.cuts, plan.window)  # refuses a hopeless clip before a folder is made

        def best(plan: Plan) -> Solver:
            tiles = sample_tiles(prefetched(self.frames), probe, plan, FOR_TUNING)
            return tuned(tiles, probe.scale, solver) if tiles else solver

        solver = in_smaller_tiles(best, plan, probe.shape) if self.task.tune else solver
        settings = {
            "window": plan.window,
            "tile": plan.tile,
            "options": non_default(solver.options),
        }
        # Routes differ in their rounding, and a resumed job might time them differently.
        largest_block = list(map(min, probe.shape, (plan.window, plan.tile, plan.tile)))
        has_work = solver.changes_observed or any(probe.missing)
        route = solver.timed_route(largest_block) if has_work else None
        return settings | ({"route": route} if route else {})


def begin_fills(
    task: Task, readings: Sequence[Reading], in_use: Sequence[WorkFolder]
) -> list[Fill]:
    """Plan each field's, or take up its work folder; and say what will be done."""
    missing, (height, width) = missing_shares(readings), task.clip.first.size
    share = fmean(missing)
    task.note(
        f"{len(missing)} frames of {width}x{height}, "
        f"{100 * share:.{1 if share >= 0.01 else 3}f}% missing; "
        f"{task.solver.method.name} on {task.solver.device}"
    )
    fills, work = [Fill(task, reading) for reading in readings], task.outputs.work
    if jobs_in(work) - {folder.path for folder in (*in_use, *(f.folder for f in fills))}:
        task.note(f"{work} holds work on other input or options, which is left alone and not used")
    windows = sum(len(fill.pieces.damaged) for fill in fills)
    if done := windows - sum(len(fill.pending) for fill in fills):
        task.note(f"resuming: {done} of {windows} windows are finished")
    for fill in fills if task.tune else ():
        chosen = " ".join(f"--set {k}={v}" for k, v in non_default(fill.solver.options).items())
        task.note(f"tuned: {chosen or 'nothing beat the defaults'}")
    return fills


def estimated_psnr(task: Task, fills: Sequence[Fill]) -> float:
    error = fmean(fill.squared_error() for fill in fills)
    expected = -10 * math.log10(error) if error else math.inf
    message = f"estimated PSNR over the missing pixels: {expected:.1f} dB"
    task.callback(Progress("estimate", message=message))
    return expected
