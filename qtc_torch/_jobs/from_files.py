"""The pipeline's source and sink for files, which can be read again and so can resume."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import repeat
from statistics import fmean
from typing import Self

from .._base.memory import return_freed_memory
from .._detection.detector import Detector
from .._detection.result import Detection
from .._io.writing.publishing import blamed
from .._pipeline.fields import missing_pixels
from .._pipeline.inpaint import Restored, restored_frames
from .._pipeline.overruns import Overrun, Withholding, overruns_in
from .._solving.plan import make_plan
from .._vision.noise import NoiseLevel, describe_noise
from .comparison import write_comparison
from .detection import Detected, detect_and_store, tallied
from .earlier_releases import reading_of_0_1
from .inpainting import Fill, begin_fills, estimated_psnr
from .invention import Invention
from .outliers import OutlierCount
from .progress import Report
from .reading import Reading, check_something_is_asked, missing_shares, read
from .report import report_page
from .task import Task
from .writing import try_out, write_video


@dataclass(frozen=True)
class FileClip:
    task: Task
    readings: Sequence[Reading]  #: one for each field
    white: float
    detected: Detected | None = None
    shares: Mapping[str, float] = field(default_factory=dict)  #: of the pixels, by kind of damage
    overruns: Sequence[Overrun] = ()
    fills: Sequence[Fill] = ()
    converged: bool = True
    estimated_psnr: float | None = None
    noise: tuple[NoiseLevel, ...] = ()

    @classmethod
    def read(cls, task: Task) -> Self:
        readings = reading_of_0_1(task) or read(task, task.clip)
        probe = readings[0].probe
        white = task.outputs.properties.white or probe.scale.white
        check_something_is_asked(task, any(missing_shares(readings)))
        try_out(task, white, probe.shape[0])
        return cls(task, readings, white)

    def detect(self, detector: Detector) -> Self:
        task, probe = self.task, self.readings[0].probe
        if task.outputs.wants_video and task.limits.memory:  # refuse a small budget before the work
            make_plan(probe.shape, probe.dtype, task.solver, task.limits)
        return replace(self, detected=detect_and_store(task, detector, self.readings))

    def inpaint(self) -> Self:
        task, clip = self.task, self._with_detected_damage()
        if not task.outputs.wants_video:
            return clip
        clip = clip._with_overruns()
        fills = begin_fills(
            task, clip._for_the_fill(), self.detected.folders if self.detected else []
        )
        expected = estimated_psnr(task, fills) if task.estimate and task.ranks.is_first else None
        converged = [fill.prepare() for fill in fills]
        # The first field speaks for both. Other ranks must not read a store that is being cleared.
        noise = fills[0].pieces.passes.noise_levels() if task.ranks.is_first else ()
        if noise:
            task.note(describe_noise(noise))
        return replace(
            clip, fills=fills, converged=all(converged), estimated_psnr=expected, noise=noise
        )

    def frames(self) -> Iterator[Restored]:
        return restored_frames(
            [fill.values() for fill in self.fills], self.task.solver, self.task.clip
        )

    def _with_overruns(self) -> Self:
        overruns = overruns_in(self.task.clip)
        for overrun in overruns if self.task.ranks.is_first else ():
            advice = "it stays there, and is not copied back; lengthen the range to remove it"
            warnings.warn(f"{overrun.describe()}: {advice}", stacklevel=1)
        return replace(self, overruns=overruns)

    def _for_the_fill(self) -> Sequence[Reading]:
        if not self.overruns:
            return self.readings
        clip = self.task.clip
        return read(self.task, Withholding(self.detected or clip, clip, self.overruns))

    def _with_detected_damage(self) -> Self:
        """Windows are planned by what is missing, so the clip is probed again."""
        if not (self.detected and self.task.detector):
            return self
        return_freed_memory()
        shares = tallied(self.task, self.task.detector, self.detected)
        return replace(self, shares=shares, readings=read(self.task, self.detected))


def write_files(clip: FileClip) -> Report:
    task, missing, converged = clip.task, missing_shares(clip.readings), clip.converged
    invention, outliers = Invention(task.clip.source.start), OutlierCount()
    if task.ranks.is_first:
        _write_outputs(clip, missing, invention, outliers)
        task.outputs.publish(task.clip)
        detections = clip.detected.folders if clip.detected else []
        for folder in (*detections, *(fill.folder for fill in clip.fills)):
            folder.remove()
        converged &= all(fill.pieces.converged for fill in clip.fills)
        if not converged:
            task.solver.warn_unconverged()
    written = task.outputs.video.path if task.outputs.video else None
    return Report(
        written,
        len(missing),
        fmean(missing),
        converged,
        clip.estimated_psnr,
        clip.shares,
        clip.noise,
        invention.told(task),
        outliers.told(task),
    )


def _write_outputs(
    clip: FileClip, missing: Sequence[float], invention: Invention, outliers: OutlierCount
) -> None:
    task, outputs, detected, white = clip.task, clip.task.outputs, clip.detected, clip.white
    if target := outputs.comparison:
        write_comparison(clip.frames(), missing, target, outputs.properties, white, bool(detected))
    if outputs.report:
        nothing = repeat(Detection.nothing(task.clip.first.size))
        frames = zip(clip.frames(), detected.detections() if detected else nothing, strict=False)
        page = report_page(task, frames, white, clip.noise, clip.overruns)
        with blamed(outputs.report.output):
            (outputs.report.new / outputs.report.output.name).write_text(page, encoding="utf-8")
    write_video(task, outliers.counted(invention.counted(clip.frames())), len(missing), white)
    if outputs.mask:
        masks = (missing_pixels(observed) for _, observed in detected or task.clip)
        if clip.fills and task.solver.finds_outliers:
            masks = (frame.damaged for frame in clip.frames())
        outputs.mask.write_mask(masks, len(missing), outputs.properties)
