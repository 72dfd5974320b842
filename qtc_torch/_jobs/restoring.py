"""`restore_file` and `clean_file`: all that ``qtc restore`` and ``qtc clean`` do."""

import numbers
from collections.abc import Iterable, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

import torch

from .._base.memory import return_freed_memory
from .._base.options import Options
from .._finding.search import Search
from .._io.boxes import Box
from .._io.marks import DamagedClip, Marks
from .._io.marks_file import read_marks
from .._io.reading.pipes import PIPE
from .._io.reading.source import open_source
from .._io.writing.target import output_properties
from .._solving.plan import Limits
from .._solving.solver import Solver
from .outputs import Name, Outputs
from .piping import refuse_what_needs_a_file, through_pipe
from .progress import Listener, Progress, Report
from .ranks import joined
from .stages import in_stages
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
    marks: Name | None = None,
    grow: int = 0,
    find: str | Iterable[str] | None = (),
    sensitivity: float | None = None,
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
    piped = PIPE in (str(input), str(output))
    if piped:
        refuse_what_needs_a_file(
            estimate=estimate, tune=tune, compare=compare, report=report, work_dir=work_dir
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
    )
    drawing = read_marks(Path(marks)) if marks else None
    search = Search.with_marks(drawing, find, sensitivity, overlays)
    searches = find != () or bool(search.overlays)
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
        drawing=drawing,
        grow=_count(grow, "grow"),
    )
    clip = DamagedClip(
        source, by_hand, transparent_is_missing=alpha or not (by_hand.given or searches)
    )
    properties = output_properties(source, fps, crf, sound)
    for box in search.overlays:
        box.check_inside(*clip.first.size)
    if report and not searches:
        raise ValueError("a report lists what was found, and nothing is being looked for")
    names = output, compare, save_missing
    keep_names = keep_names or source.is_pattern
    outputs = Outputs.checked(
        clip, properties, names, report, work_dir, overwrite, keep_names, pipe_format
    )
    limits = Limits.of(max_memory, tile, window)
    with joined(device) as ranks:
        if piped and ranks.count > 1:
            raise ValueError("ranks cannot share a pipe: run it without torchrun")
        listener = callback if callback and ranks.is_first else lambda progress: None
        listener = _frugal(listener) if limits.memory else listener
        solver = Solver.of(method, ranks.device, options, preset, changes)
        task = Task(clip, outputs, search if searches else None, solver, limits, ranks, listener)
        return through_pipe(task) if piped else in_stages(task, estimate, tune)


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
