"""The stages of restoring one file: find, survey, plan its jobs, solve, and write."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from statistics import fmean

import numpy as np

from .._base.options import non_default
from .._finding.cleaning import shares_by_kind
from .._finding.search import Search
from .._io.frames import Frame
from .._io.marks import DamagedClip
from .._solving.plan import Limits
from .._solving.solver import Solver
from .._solving.survey import NothingObservedError, Survey
from .comparison import write_comparison
from .fields import INTERLACED, WHOLE, Pictures, fields_of, missing_pixels
from .finding import Found, find_damage
from .job import Job, identity_of, restored_frames, surveyed
from .outputs import Outputs
from .progress import Listener, Progress
from .ranks import Ranks
from .work_folder import WorkFolder, holds_work_of_0_1, jobs_in

_MOST_NAMED = 8  # frames in a message


class Run:
    def __init__(
        self,
        clip: DamagedClip,
        outputs: Outputs,
        solver: Solver,
        limits: Limits,
        ranks: Ranks,
        tell: Listener,
    ) -> None:
        self.clip, self.outputs, self.solver, self.limits = clip, outputs, solver, limits
        self.ranks, self.tell = ranks, tell
        self.converged = True
        self.found: Found | None = None
        self.shares: dict[str, float] = {}
        self.jobs: list[Job] = []

    @property
    def share(self) -> float:
        return fmean(self.missing)

    def find(self, search: Search) -> None:
        for box in search.overlays:
            box.check_inside(*self.clip.first.size)
        self._try_output(self.clip.source.white())
        self.found = find_damage(
            self.clip,
            search,
            self.limits,
            self.ranks,
            self.outputs.work,
            self.tell,
            self._check_length,
        )
        self.clip.found, self.shares = self.found, shares_by_kind(self.found, search)
        named = [f"{kind} {100 * share:.2g}%" for kind, share in self.shares.items() if share]
        self._note(f"found {', '.join(named)} of the pixels" if named else "found no damage")

    def begin(self, tune: bool) -> None:
        """Find every fault in the input and the outputs, and only then make the work folder."""
        surveys = self._survey(tune)
        self.missing = np.mean([found.missing for _, found, _ in surveys], 0).tolist()
        self.white = self.outputs.properties.white or surveys[0][1].scale.white
        self._check()
        if self.outputs.video is None:
            return
        height, width = self.clip.first.size
        self._note(
            f"{len(self.missing)} frames of {width}x{height}, "
            f"{100 * self.share:.{1 if self.share >= 0.01 else 3}f}% missing; "
            f"{self.solver.method.name} on {self.solver.device}"
        )
        shared = self.solver, self.limits, self.ranks, self.outputs.work, tune, self.tell
        self.jobs = [Job(pictures, found, digest, *shared) for pictures, found, digest in surveys]
        own = [*(job.work for job in self.jobs), *(self.found.folders if self.found else ())]
        if jobs_in(self.outputs.work) - {folder.path for folder in own}:
            self._note(
                f"{self.outputs.work} holds work on other input or options, "
                "which is left alone and not used"
            )
        windows = sum(len(job.pieces.damaged) for job in self.jobs)
        if done := windows - sum(len(job.pending) for job in self.jobs):
            self._note(f"resuming: {done} of {windows} windows are finished")
        for job in self.jobs if tune else ():
            chosen = " ".join(f"--set {k}={v}" for k, v in non_default(job.solver.options).items())
            self._note(f"tuned: {chosen or 'nothing beat the defaults'}")

    def estimate(self) -> float:
        errors = [10 ** (-job.estimate() / 10) for job in self.jobs]
        expected = -10 * math.log10(fmean(errors)) if any(errors) else math.inf
        message = f"estimated PSNR over the missing pixels: {expected:.1f} dB"
        self.tell(Progress("estimate", message=message))
        return expected

    def prepare(self) -> None:
        for job in self.jobs:
            self.converged &= job.prepare()

    def write(self) -> None:
        outputs, length = self.outputs, len(self.missing)
        if outputs.comparison:
            frames = restored_frames(self.jobs)
            write_comparison(
                frames,
                self.missing,
                outputs.comparison,
                outputs.properties,
                self.white,
                with_mask=self.found is not None,
            )
        if outputs.video:
            outputs.video.write(self._frames(), length, outputs.properties, self.white)
        if outputs.mask:
            masks = (missing_pixels(observed) for _, observed in self.clip)
            outputs.mask.write_mask(masks, length, outputs.properties)
        if self.found:
            self.found.remove()
        for job in self.jobs:
            job.work.remove()
            self.converged &= job.pieces.converged
        if not self.converged:
            self.solver.warn_unconverged()

    def _frames(self) -> Iterator[Frame]:
        return (self._finished(frame, missing) for _, missing, frame in restored_frames(self.jobs))

    def _finished(self, frame: Frame, missing: np.ndarray) -> Frame:
        """Where transparency was the damage, what has been filled is to be seen."""
        if not self.clip.uses_alpha or frame.alpha is None:
            return frame
        opaque = frame.opaque_at(missing, self.clip.white)
        return replace(frame, opacity=None) if self.outputs.properties.array else opaque

    def _survey(self, tune: bool) -> list[tuple[Pictures, Survey, str]]:
        def survey(pictures: Pictures) -> tuple[Pictures, Survey, str]:
            return pictures, *surveyed(pictures, self.tell)

        if holds_work_of_0_1(self.outputs.work):
            earlier = survey(Pictures(self.clip, *WHOLE, as_in_0_1=True))
            identity = identity_of(earlier[2], self.solver, self.limits, tune)
            if WorkFolder(self.outputs.work, identity).settings():
                return [earlier]
        if fields_of(self.clip) == INTERLACED:
            # If one field is missing throughout, only the other can fill it.
            with contextlib.suppress(NothingObservedError):
                return [survey(Pictures(self.clip, rows)) for rows in INTERLACED]
        return [survey(Pictures(self.clip, *WHOLE))]

    def _check(self) -> None:
        clip = self.clip
        self._check_length(len(self.missing))
        asked = clip.marks.given or clip.marks.alpha or self.found or self.solver.denoises
        if not (any(self.missing) or asked):
            raise ValueError(
                "say what is missing: --missing, --observed, --key-colour, --rect or --lost-frames"
                "; or let qtc clean find it"
            )
        if lost := sorted(clip.undecodable):
            named = ", ".join(map(str, lost[:_MOST_NAMED])) + ", …" * (len(lost) > _MOST_NAMED)
            warnings.warn(
                f"frames that cannot be decoded are filled as lost: {named}", stacklevel=1
            )
        if self.found is None:
            self._try_output(self.white)

    def _check_length(self, length: int) -> None:
        for target in filter(None, (self.outputs.video, self.outputs.mask)):
            target.check_length(length)

    def _try_output(self, white: float) -> None:
        first = self._finished(self.clip.first, np.zeros(self.clip.first.size, bool))
        if first.dtype.kind == "f":
            first = replace(first, rgb=np.nan_to_num(first.pixels, posinf=0, neginf=0))
        if self.ranks.is_first and self.outputs.video:
            self.outputs.video.try_out(first, self.outputs.properties, white)

    def _note(self, message: str) -> None:
        self.tell(Progress("note", message=message))
