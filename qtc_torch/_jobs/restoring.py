"""`restore_file`: all that ``qtc restore`` does."""

import os
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import torch

from .._base.options import Options, non_default
from .._io.marks import DamagedClip, Marks
from .._io.reading.source import open_source
from .._io.writing.target import Target, output_properties
from .._solving.plan import Limits
from .._solving.solver import Solver
from .comparison import write_comparison
from .job import Job, surveyed
from .progress import Listener, Progress, Report
from .ranks import joined

Name = str | os.PathLike[str]


def restore_file(
    input: Name,
    output: Name,
    *,
    missing: Name | None = None,
    observed: Name | None = None,
    mask_variable: str | None = None,
    key_colour: tuple[int, int, int] | None = None,
    key_tolerance: int = 8,
    alpha: bool = False,
    rect: Sequence[tuple[int, int, int, int]] = (),
    lost_frames: Sequence[range] = (),
    grow: int = 0,
    method: str = "qt-rnns2",
    device: str | torch.device = "auto",
    options: Options | None = None,
    preset: str | None = None,
    estimate: bool = False,
    tune: bool = False,
    compare: Name | None = None,
    overwrite: bool = False,
    fps: Fraction | None = None,
    frames: slice | None = None,
    size: tuple[int, int] | None = None,
    pixel_format: str | None = None,
    variable: str | None = None,
    max_memory: int | str | None = None,
    tile: int | None = None,
    window: int | None = None,
    work_dir: Name | None = None,
    callback: Listener | None = None,
    **changes: Any,
) -> Report:
    """Restore a file, in memory that does not grow with its length.

    The keywords are the flags of ``qtc restore``, and any option of the method. ``callback`` is
    given a `Progress` as the job advances. If it raises, the job stops, and the same call resumes.
    """
    source = open_source(
        input, frames=frames, size=size, pixel_format=pixel_format, variable=variable
    )
    marks = Marks(
        missing=Path(missing) if missing else None,
        observed=Path(observed) if observed else None,
        variable=mask_variable,
        key_colour=key_colour,
        tolerance=key_tolerance,
        alpha=alpha,
        rectangles=rect,
        lost_frames=lost_frames,
        grow=grow,
    )
    clip = DamagedClip(source, marks)
    target = Target.checked(output, overwrite, clip.files)
    comparison = Target.checked(compare, overwrite, [*clip.files, target.path]) if compare else None
    work = Path(work_dir or target.path.with_name(f"{target.path.name}.qtc-work"))
    for inner in (work, *([comparison.path] if comparison else [])):
        if inner.resolve().is_relative_to(target.path.resolve()):
            raise ValueError(f"{inner} cannot be inside the output {target.path}")

    limits = Limits.of(max_memory, tile, window)
    with joined(device) as ranks:
        tell = callback if callback and ranks.is_first else lambda progress: None
        solver = Solver.of(method, ranks.device, options, preset, changes)
        found, digest = surveyed(clip, tell)
        length, height, width = found.shape
        target.check_length(length)
        if not (any(found.missing) or clip.marks.given or alpha):
            raise ValueError(
                "say what is missing: --missing, --observed, --key-colour, --rect or --lost-frames"
            )
        properties = output_properties(source, fps, target.suffix)
        share = sum(found.missing) / length
        notes = [
            f"{length} frames of {width}x{height}, "
            f"{100 * share:.{1 if share >= 0.01 else 3}f}% missing; "
            f"{solver.method.name} on {solver.device}"
        ]
        job = Job(clip, found, digest, solver, limits, ranks, work, tune, tell)
        if job.work.holds_other_jobs():
            notes += [
                f"{work} holds work on other input or options, which is left alone and not used"
            ]
        if done := len(job.pieces.damaged) - len(job.pending):
            notes += [f"resuming: {done} of {len(job.pieces.damaged)} windows are finished"]
        if tune:
            chosen = " ".join(f"--set {k}={v}" for k, v in non_default(job.solver.options).items())
            notes += [f"tuned: {chosen or 'nothing beat the defaults'}"]
        for note in notes:
            tell(Progress("note", message=note))
        expected = job.estimate() if estimate and ranks.is_first else None
        if expected is not None:
            message = f"estimated PSNR over the missing pixels: {expected:.1f} dB"
            tell(Progress("estimate", message=message))
        converged = job.prepare()
    if ranks.is_first:
        if comparison:
            write_comparison(job, comparison, replace(properties, sound=None))
        target.write((after for *_, after in job.frames()), length, properties, found.scale.white)
        job.work.remove()
        converged &= job.pieces.converged
        if not converged:
            solver.warn_unconverged()
    return Report(target.path if ranks.is_first else None, length, share, converged, expected)
