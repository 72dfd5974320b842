"""A streamed restore of one clip: its work folder, its share of ranks, and its frames."""

import dataclasses
import hashlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import __version__
from .._base.arrays import put_missing_values
from .._base.options import non_default
from .._io.frames import Frame
from .._solving.pieces import Pieces
from .._solving.plan import Limits, Plan, make_plan
from .._solving.quality import expected_psnr, tuned
from .._solving.sampling import FOR_ESTIMATING, FOR_TUNING, sample_tiles
from .._solving.solver import Solver
from .._solving.survey import Survey, survey
from .._solving.windows import lay_out
from .._vision.regions import bounds
from .background import prefetched
from .fields import Picture, Pictures, missing_pixels
from .progress import Listener, Progress
from .ranks import Ranks
from .work_folder import WorkFolder

_SMALLEST_THINNED = 360


def surveyed(clip: Pictures, tell: Listener) -> tuple[Survey, str]:
    """Also a digest of the pixels and the mask."""
    digest = hashlib.sha256()

    def digested() -> Iterator[tuple[Tensor, Tensor]]:
        for picture in clip:
            for part in _identifying(picture):
                digest.update(np.ascontiguousarray(part).data)
            yield picture.thinned(_survey_step(picture)), picture.observed

    def counted() -> Iterator[tuple[Tensor, Tensor]]:
        for count, pair in enumerate(prefetched(digested())):
            tell(Progress("reading", count))
            yield pair

    found = survey(counted())
    digest.update(f"{found.shape} {found.dtype}".encode())
    return found, digest.hexdigest()


def _identifying(picture: Picture) -> list[np.ndarray]:
    samples, observed = picture.frame.samples, picture.observed.numpy()
    if samples and not picture.as_in_0_1:  # they need no converting
        colours = f"{samples.layout.name} {samples.matrix} {samples.full_range} {picture.rows}"
        return [*samples.planes, np.frombuffer(colours.encode(), np.uint8), np.packbits(observed)]
    kept = picture.pixels.numpy()
    if not observed.all():
        kept = kept.copy()
        kept[~observed[..., 0] if observed.shape[-1] == 1 else ~observed] = 0
    return [kept, np.packbits(observed)]


def _survey_step(picture: Picture) -> int:
    """Cuts show in a thumbnail. But any float may be infinite, and sparse pixels must all count."""
    large = min(picture.observed.shape[:2]) >= _SMALLEST_THINNED
    if not large or picture.as_in_0_1 or picture.frame.dtype.kind == "f":
        return 1
    return 4 if picture.observed[::4, ::4].float().mean() > 0.5 else 1


def identity_of(digest: str, solver: Solver, limits: Limits, tune: bool) -> dict[str, Any]:
    return {
        "input": digest,
        "method": solver.method.name,
        "options": non_default(solver.options),
        "limits": dataclasses.asdict(limits),
        "tune": tune,
    }


def open_work(
    root: Path, identity: dict[str, Any], ranks: Ranks, decide: Callable[[], dict[str, Any]]
) -> tuple[WorkFolder, dict[str, Any]]:
    """The folder that all ranks share, and its settings, which rank 0 decides if it is new.

    They are stored because they follow the free memory, and a resumed job must keep its own.
    """
    if any(other != identity for other in ranks.gather(identity)):
        raise ValueError("the ranks were given different input or options")
    folder = WorkFolder(root, identity)

    def begin() -> dict[str, Any]:
        settings = decide() | {"release": __version__}
        folder.begin(settings)
        return settings

    settings = ranks.broadcast(lambda: folder.settings() or begin())
    if folder.settings() is None:
        raise ValueError(f"every rank must see the work folder {root}: use shared storage")
    return folder, settings


class Job:
    def __init__(
        self,
        clip: Pictures,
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
        identity = identity_of(digest, solver, limits, tune)
        self.work, settings = open_work(work, identity, ranks, lambda: self._settings(limits, tune))
        plan = Plan(settings["window"], settings["tile"], limits.tile is not None)
        self.solver = solver.changed(settings["options"])
        self.pieces = Pieces(found, self.solver, plan, self.work, advance=self._restoring)
        self.pending = ranks.broadcast(self.pieces.unfinished)

    def prepare(self) -> bool:
        """Do what must come before `values`, and wait for the other ranks. True if all converged.

        A single rank leaves its windows to `values`, and saves a reading of the input.
        """
        holes = self.ranks.broadcast(self.pieces.deep.unfinished) if self.pending else []
        self.pieces.deep.fill(self._pictures(), self.ranks.share(holes), self._following)
        self.ranks.gather(None)
        if self.ranks.count > 1:
            self.pieces.solve(self._pictures(), self.ranks.share(self.pending))
        return all(self.ranks.gather(self.pieces.converged))

    def values(self) -> Iterator[tuple[Any, Tensor | None]]:
        """Each picture, and the values of what it is missing."""
        for count, pair in enumerate(self.pieces.values(self._pictures()), 1):
            self._restoring(count)
            yield pair

    def estimate(self) -> float:
        samples = sample_tiles(self._pictures(), self.found, self.pieces.plan, FOR_ESTIMATING)
        return expected_psnr(samples, self.found.scale, self.solver) if samples else torch.inf

    def _pictures(self) -> Iterator[Picture]:
        return prefetched(self.clip)

    def _restoring(self, frames: float) -> None:
        self._done = max(frames, self._done)
        self.tell(Progress("restoring", self._done, self.found.shape[0]))

    def _following(self, frames: float) -> None:
        self.tell(Progress("following", frames, self.found.shape[0]))

    def _settings(self, limits: Limits, tune: bool) -> dict[str, Any]:
        plan, solver = (
            make_plan(self.found.shape, self.found.dtype, self.solver, limits),
            self.solver,
        )
        lay_out(self.found.finder, plan.window)  # refuses a hopeless clip before a folder is made
        for sample in sample_tiles(self._pictures(), self.found, plan, FOR_TUNING) if tune else ():
            solver = tuned([sample], self.found.scale, solver)
        return {"window": plan.window, "tile": plan.tile, "options": non_default(solver.options)}


def restored_frames(jobs: Sequence[Job]) -> Iterator[tuple[Frame, np.ndarray, Frame]]:
    """Each frame as it came, where it was missing, and the frame restored by its fields' jobs."""
    for fields in zip(*(job.values() for job in jobs), strict=True):
        first = fields[0][0]
        frame, missing = first.frame, missing_pixels(first.mask)
        if all(values is None for _, values in fields):
            yield frame, missing, frame
            continue
        solver = jobs[0].solver
        changed = missing | solver.denoises
        pixels = np.array(first.rgb_near(bounds(changed, 1, 0, changed.shape)), order="C")
        for picture, values in fields:
            if values is not None:
                kept = solver.kept(picture.observed)
                put_missing_values(torch.from_numpy(pixels[picture.rows]), kept, values)
        yield frame, missing, frame.restored(pixels, changed)
