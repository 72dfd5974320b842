"""Restoring a clip from files, window by window, in memory that does not grow with its length."""

import dataclasses
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._base.options import non_default
from .._io.frames import Frame
from .._io.marks import DamagedClip
from .._solving.plan import Limits, Plan, make_plan
from .._solving.quality import Sample, expected_psnr, tuned
from .._solving.solver import Solver
from .._solving.tiles import cover, crop, solve_window
from .._solving.windows import Blender, Window, lay_out, missing_values
from .progress import Listener, Progress
from .ranks import Ranks
from .survey import Survey, tensors
from .work_folder import WorkFolder

_SAMPLED_WINDOWS = 3


class Job:
    def __init__(
        self,
        clip: DamagedClip,
        found: Survey,
        solver: Solver,
        limits: Limits,
        ranks: Ranks,
        work: Path,
        tune: bool,
    ) -> None:
        self.clip, self.found, self.solver, self.ranks = clip, found, solver, ranks
        identity = {
            "input": found.digest,
            "method": solver.method.name,
            "options": non_default(solver.options),
            "limits": dataclasses.asdict(limits),
            "tune": tune,
        }
        if any(other != identity for other in ranks.gather(identity)):
            raise ValueError("the ranks were given different input or options")
        self.work = WorkFolder(work, identity)
        # Stored, because a plan follows the free memory, and a resumed job must keep its own.
        settings = ranks.agreed(lambda: self.work.settings() or self._begin(limits, tune))
        if self.work.settings() is None:
            raise ValueError(f"every rank must see the work folder {work}: use shared storage")
        self.plan = Plan(settings["window"], settings["tile"])
        self.solver = solver.changed(settings["options"])
        self.windows = lay_out(found.finder, self.plan.window)
        self.pending = ranks.agreed(
            lambda: [n for n in range(len(self.windows)) if not self.work.has(n)]
        )

    def solve(self, tell: Listener) -> bool:
        """Solve and store this rank's share, and wait for the others. True if all converged."""
        numbers = self.ranks.share(self.pending)
        length, converged = self.found.shape[0], True
        for number, (video, observed) in zip(
            numbers, self._read([self.windows[n] for n in numbers]), strict=True
        ):
            self.solver.warn_if_blind(observed)
            result = solve_window(video, observed, self.found.scale, self.solver, self.plan)
            self.work.store(number, missing_values(result.video, observed))
            converged &= result.converged
            tell(Progress("restoring", self.windows[number].frames.stop, length))
            del video, observed, result
        return all(self.ranks.gather(converged))

    def frames(self) -> Iterator[tuple[Frame, Frame]]:
        """Each frame as it came, and restored."""
        blender = Blender(self.windows, self.work.load)
        for frame, observed in self.clip:
            restored = blender.restore(torch.from_numpy(frame.pixels), torch.from_numpy(observed))
            yield frame, frame._replace(pixels=restored.numpy())

    def estimate(self) -> float:
        samples = self._samples(self.windows, self.plan, _SAMPLED_WINDOWS)
        return expected_psnr(samples, self.found.scale, self.solver) if samples else torch.inf

    def _begin(self, limits: Limits, tune: bool) -> dict[str, Any]:
        plan = make_plan(self.found.shape, self.found.dtype, self.solver, limits)
        windows, solver = lay_out(self.found.finder, plan.window), self.solver
        for sample in self._samples(windows, plan, 1) if tune else ():
            solver = tuned(sample, self.found.scale, solver)
        settings = {
            "window": plan.window,
            "tile": plan.tile,
            "options": non_default(solver.options),
        }
        self.work.begin(settings)
        return settings

    def _samples(self, windows: list[Window], plan: Plan, count: int) -> list[Sample]:
        """The most damaged tile of some damaged windows, spread over the clip."""
        damaged = [w for w in windows if any(self.found.missing[w.frames.start : w.frames.stop])]
        places = {(2 * k + 1) * len(damaged) // (2 * count) for k in range(count)}
        samples = []
        for video, observed in self._read([w for i, w in enumerate(damaged) if i in places]):
            boxes = (box for box in cover(observed, plan.tile) if crop(observed, box).any())
            if damage := {box: int((~crop(observed, box)).sum()) for box in boxes}:
                box = max(damage, key=damage.__getitem__)
                samples.append((crop(video, box).clone(), crop(observed, box).clone()))
        return samples

    def _read(self, windows: list[Window]) -> Iterator[tuple[Tensor, Tensor]]:
        clip = enumerate(tensors(self.clip))
        held: deque[tuple[int, tuple[Tensor, Tensor]]] = deque()
        for window in windows:
            while not held or held[-1][0] < window.frames[-1]:
                held.append(next(clip))
                while held and held[0][0] < window.frames.start:
                    held.popleft()
            frames, masks = zip(*(pair for _, pair in held), strict=True)
            yield torch.stack(frames), torch.stack(torch.broadcast_tensors(*masks))
