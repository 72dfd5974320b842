"""A streamed restore of one clip: its work folder, its share of ranks, and its frames."""

import dataclasses
import hashlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.arrays import put_missing_values
from .._base.options import non_default
from .._io.frames import Frame
from .._solving.pieces import Pieces
from .._solving.plan import Limits, Plan, make_plan
from .._solving.quality import expected_psnr, tuned
from .._solving.sampling import FOR_ESTIMATING, FOR_TUNING, sample_tiles
from .._solving.solver import Solver
from .._solving.stores import Picture
from .._solving.survey import Survey, survey
from .._solving.windows import lay_out
from .background import prefetched
from .progress import Listener, Progress
from .ranks import Ranks
from .work_folder import WorkFolder

Clip = Iterable[tuple[Frame, np.ndarray]]


class _Picture(NamedTuple):
    frame: Frame
    mask: np.ndarray

    @property
    def pixels(self) -> Tensor:
        return torch.from_numpy(self.frame.pixels)

    @property
    def observed(self) -> Tensor:
        return torch.from_numpy(self.mask)


def surveyed(clip: Clip, tell: Listener) -> tuple[Survey, str]:
    """Also a digest of the observed pixels and the mask, whatever files they came from."""
    digest = hashlib.sha256()

    def digested() -> Iterator[tuple[Tensor, Tensor]]:
        for frame, observed in clip:
            kept = frame.pixels
            if not observed.all():
                kept = kept.copy()
                kept[~observed[..., 0] if observed.shape[-1] == 1 else ~observed] = 0
            digest.update(np.ascontiguousarray(kept).data)
            digest.update(np.packbits(observed).data)
            yield torch.from_numpy(frame.pixels), torch.from_numpy(observed)

    def counted() -> Iterator[tuple[Tensor, Tensor]]:
        for count, pair in enumerate(prefetched(digested())):
            tell(Progress("reading", count))
            yield pair

    found = survey(counted())
    digest.update(f"{found.shape} {found.dtype}".encode())
    return found, digest.hexdigest()


class Job:
    def __init__(
        self,
        clip: Clip,
        found: Survey,
        digest: str,
        solver: Solver,
        limits: Limits,
        ranks: Ranks,
        work: Path,
        tune: bool,
        tell: Listener,
    ) -> None:
        self.clip, self.found, self.solver, self.ranks = clip, found, solver, ranks
        self.tell, self._done = tell, 0.0
        identity = {
            "input": digest,
            "method": solver.method.name,
            "options": non_default(solver.options),
            "limits": dataclasses.asdict(limits),
            "tune": tune,
        }
        if any(other != identity for other in ranks.gather(identity)):
            raise ValueError("the ranks were given different input or options")
        self.work = WorkFolder(work, identity)
        # Stored, because a plan follows the free memory, and a resumed job must keep its own.
        settings = ranks.broadcast(lambda: self.work.settings() or self._begin(limits, tune))
        if self.work.settings() is None:
            raise ValueError(f"every rank must see the work folder {work}: use shared storage")
        plan = Plan(settings["window"], settings["tile"], limits.tile is not None)
        self.solver = solver.changed(settings["options"])
        self.pieces = Pieces(found, self.solver, plan, self.work, advance=self._restoring)
        self.pending = ranks.broadcast(self.pieces.unfinished)

    def prepare(self) -> bool:
        """Do what must come before `frames`, and wait for the other ranks. True if all converged.

        A single rank leaves its windows to `frames`, and saves a reading of the input.
        """
        holes = self.ranks.broadcast(self.pieces.deep.unfinished) if self.pending else []
        self.pieces.deep.fill(self._pictures(), self.ranks.share(holes), self._following)
        self.ranks.gather(None)
        if self.ranks.count > 1:
            self.pieces.solve(self._pictures(), self.ranks.share(self.pending))
        return all(self.ranks.gather(self.pieces.converged))

    def frames(self) -> Iterator[tuple[Frame, np.ndarray, Frame]]:
        """Each frame as it came, its observed mask, and the frame restored."""
        picture: Any
        for index, (picture, values) in enumerate(self.pieces.values(self._pictures())):
            restored = picture.frame
            if values is not None:
                pixels = picture.pixels.clone(memory_format=torch.contiguous_format)
                put_missing_values(pixels, picture.observed, values)
                restored = picture.frame._replace(pixels=pixels.numpy())
            self._restoring(index + 1)
            yield picture.frame, picture.mask, restored

    def estimate(self) -> float:
        samples = sample_tiles(self._pictures(), self.found, self.pieces.plan, FOR_ESTIMATING)
        return expected_psnr(samples, self.found.scale, self.solver) if samples else torch.inf

    def _pictures(self) -> Iterator[Picture]:
        return (_Picture(*pair) for pair in prefetched(self.clip))

    def _restoring(self, frames: float) -> None:
        self._done = max(frames, self._done)
        self.tell(Progress("restoring", self._done, self.found.shape[0]))

    def _following(self, frames: float) -> None:
        self.tell(Progress("following", frames, self.found.shape[0]))

    def _begin(self, limits: Limits, tune: bool) -> dict[str, Any]:
        plan, solver = (
            make_plan(self.found.shape, self.found.dtype, self.solver, limits),
            self.solver,
        )
        lay_out(self.found.finder, plan.window)  # refuses a hopeless clip before a folder is made
        for sample in sample_tiles(self._pictures(), self.found, plan, FOR_TUNING) if tune else ():
            solver = tuned([sample], self.found.scale, solver)
        settings = {
            "window": plan.window,
            "tile": plan.tile,
            "options": non_default(solver.options),
        }
        self.work.begin(settings)
        return settings
