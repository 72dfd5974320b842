"""`restore_file` and `clean_file`: all that ``qtc restore`` and ``qtc clean`` do."""

import contextlib
import json
import numbers
from collections.abc import Iterable, Sequence
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any

import torch

from .._base.memory import return_freed_memory
from .._base.options import Options
from .._detection.controls import Sensitivity
from .._detection.detector import Detector
from .._io.boxes import Box
from .._io.clean_plate import CleanPlate
from .._io.marks import DamagedClip, Marks
from .._io.marks_file import read_marks
from .._io.reading.pipes import PIPE
from .._io.reading.source import open_source
from .._io.writing.publishing import Publication
from .._io.writing.target import output_properties
from .._pipeline.run import run
from .._solving.plan import Limits
from .._solving.solver import Solver
from .from_files import FileClip, write_files
from .from_pipe import PipeClip, refuse_what_needs_a_file, write_stream
from .outputs import Name, Outputs, Request
from .progress import Listener, Progress, Report
from .ranks import joined
from .receipts import settings_of, stamps_digest
from .task import Task


def restore_file(
    input: Name,
    output: Name | None,
    *,
    missing: Name | None = None,
    observed: Name | None = None,
    mask_variable: str | None = None,
    key_colour: tuple[int, int, int] | None = None,
    key_tolerance: int = 8,
    alpha: bool = False,
    rect: Sequence[Any] = (),
    lost_frames: Sequence[int | range] = (),
    fill_gaps: bool = False,
    marks: Name | None = None,
    grow: int = 0,
    clean_plate: Name | None = None,
    find: str | Iterable[str] | None = (),
    sensitivity: Sensitivity | None = None,
    polarity: str | None = None,
    max_size: int | None = None,
    protect: Sequence[Any] = (),
    overlays: Sequence[Any] = (),
    save_missing: Name | None = None,
    report: Name | None = None,
    method: str = "qt-rnns2",
    device: str | torch.device = "auto",
    options: Options | None = None,
    preset: str | None = None,
    estimate: bool = False,
    tune: bool = False,
    compare: Name | None = None,
    overwrite: bool = False,
    fps: float | Fraction | None = None,
    crf: float | None = None,
    sound: bool = True,
    keep_names: bool = False,
    pipe_format: str | None = None,
    chroma: str | None = None,
    fields: str | None = None,
    frames: slice | None = None,
    size: tuple[int, int] | None = None,
    pixel_format: str | None = None,
    variable: str | None = None,
    axes: str | None = None,
    allow_truncated: bool = False,
    max_memory: int | str | None = None,
    tile: int | None = None,
    window: int | None = None,
    work_dir: Name | None = None,
    callback: Listener | None = None,
    **changes: Any,
) -> Report:
    """Restore a file, in memory that does not grow with its length.

    The keywords are the flags of ``qtc restore`` and ``qtc clean``, and any option of the method.
    ``callback`` is given a `Progress` as the job advances. If it raises, the job stops, and the
    same call resumes. ``"-"`` is standard input or output.
    """
    job = json.dumps(settings_of(locals()))
    piped = PIPE in (str(input), str(output))
    if piped:
        refuse_what_needs_a_file(
            estimate=estimate,
            tune=tune,
            compare=compare,
            report=report,
            work_dir=work_dir,
            clean_plate=clean_plate,
        )
    with joined(device) as ranks, contextlib.ExitStack() as held:
        if piped and ranks.count > 1:
            raise ValueError("ranks cannot share a pipe: run it without torchrun")
        drawing = read_marks(Path(marks)) if marks else None
        controls = {"sensitivity": sensitivity, "polarity": polarity, "max_size": max_size}
        detector = Detector.with_marks(drawing, find, overlays, **controls)
        by_hand = Marks(
            missing=Path(missing) if missing else None,
            observed=Path(observed) if observed else None,
            variable=mask_variable,
            key_colour=key_colour,
            tolerance=_count(key_tolerance, "key_tolerance"),
            alpha=alpha,
            rectangles=Box.all_of(rect, "rect"),
            lost_frames=[
                n if isinstance(n, range) else range(_count(n, "lost_frames"), n + 1)
                for n in lost_frames
            ],
            fill_gaps=fill_gaps,
            drawing=drawing,
            grow=_count(grow, "grow"),
            concealed="dropouts" in detector.kinds,
            protect=Box.all_of(protect, "protect"),
        )
        source = open_source(
            input,
            frames=frames,
            size=size,
            pixel_format=pixel_format,
            variable=variable,
            axes=axes,
            allow_truncated=allow_truncated,
            fields=fields,
            repairing=True,
            fill_gaps=fill_gaps,
            is_lost=by_hand.is_lost,
        )
        detects = find != () or bool(detector.overlays)
        clip = DamagedClip(source, by_hand, alpha or not (by_hand.given or detects))
        for box in detector.overlays:
            box.check_inside(*clip.first.size)
        plate = CleanPlate.read(Path(clean_plate), clip.first.size) if clean_plate else None
        solver = Solver.of(method, ranks.device, options, preset, changes)
        limits = Limits.of(max_memory, tile, window)
        listener = callback if callback and ranks.is_first else lambda progress: None
        listener = _frugal(listener) if limits.memory else listener

        keep_names = keep_names or source.is_pattern
        asked = Request(
            output, compare, save_missing, report, work_dir, overwrite, keep_names, pipe_format
        )
        # What comes down a pipe is never known to be the same again.
        inputs = [*clip.files, *([plate.path] if plate else [])]
        job_digest = None if piped else stamps_digest(inputs, job)
        publication = held.enter_context(Publication(job_digest)) if ranks.is_first else None
        properties = output_properties(source, fps, crf, sound, chroma)
        outputs = Outputs.of(asked, clip, inputs, properties, publication)
        wanted = detector if detects else None
        task = Task(
            clip, outputs, wanted, solver, limits, ranks, listener, held, estimate, tune, plate
        )
        if piped:
            return run(partial(PipeClip.read, task), task.detector, write_stream)
        return run(partial(FileClip.read, task), task.detector, write_files)


def clean_file(
    input: Name,
    output: Name | None = None,
    *,
    find: str | Iterable[str] | None = None,
    method: str = "qt-nonlocal",
    **keywords: Any,
) -> Report:
    """`restore_file`, which also finds damage: every kind, unless ``find`` or the marks say."""
    kinds = None if find is None else find if isinstance(find, str) else list(find)
    return restore_file(input, output, find=kinds, method=method, **keywords)


def _frugal(listener: Listener) -> Listener:
    """Freed memory goes back at each step of the job. At 4K it would take a quarter of 3G."""

    def told(progress: Progress) -> None:
        return_freed_memory()
        listener(progress)

    return told


def _count(value: Any, name: str) -> int:
    if not isinstance(value, numbers.Integral) or int(value) < 0:
        raise ValueError(f"{name} takes whole numbers, 0 or more, got {value!r}")
    return int(value)
