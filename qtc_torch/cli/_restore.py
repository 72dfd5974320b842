"""``qtc restore``: fill in the missing pixels of a video"""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from . import _arguments as shared
from ._console import say

if TYPE_CHECKING:
    from .._io.frames import Properties
    from .._io.marks import Marks
    from .._io.writing.target import Target
    from .._jobs.job import Job


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_files(parser)
    parser.add_argument(
        "--compare", metavar="FILE", help="also write a before and after picture or clip"
    )

    add = parser.add_argument_group(
        "what is missing (these add up; NaN always counts)"
    ).add_argument
    add("--missing", type=Path, metavar="MASK", help="a mask in which white is damaged")
    add("--observed", type=Path, metavar="MASK", help="a mask in which white is known")
    add("--mask-variable", metavar="NAME", help="the array to read from a .mat or .npz mask")
    add(
        "--key-colour",
        "--key-color",
        type=shared.colour,
        metavar="COLOUR",
        help="pixels of this colour",
    )
    add(
        "--key-tolerance",
        type=shared.count,
        default=8,
        metavar="N",
        help="within N of 255 in each channel (default: 8)",
    )
    add(
        "--alpha",
        action="store_true",
        help="transparent pixels; the default if nothing else is given",
    )
    add(
        "--rect",
        type=shared.rectangle,
        action="append",
        default=[],
        metavar="X,Y,W,H",
        help="a rectangle in every frame; may be repeated",
    )
    add(
        "--lost-frames",
        type=shared.frame_list,
        default=[],
        metavar="LIST",
        help="whole frames, such as 5,11-13, counted from 0",
    )
    add("--grow", type=shared.count, default=0, metavar="N", help="widen the damage by N pixels")

    group = parser.add_argument_group("solving")
    add = group.add_argument
    add(
        "--method",
        default="qt-rnns2",
        help="default: qt-rnns2, the paper's; qt-nonlocal is better; see qtc methods",
    )
    add("--effort", help="for qt-nonlocal: fast, default or best")
    add("--preset", help="a named set of options, such as paper")
    add(
        "--set",
        type=shared.setting,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="one of the method's options; may be repeated",
    )
    add("--estimate", action="store_true", help="print the PSNR to expect over the missing pixels")
    add("--tune", action="store_true", help="search the method's main options on withheld pixels")
    shared.add_device(group)

    add = parser.add_argument_group("long and large videos").add_argument
    add("--max-memory", metavar="SIZE", help="such as 2G (default: what the device has free)")
    add("--tile", type=int, metavar="N", help="solve at most N pixels a side at once")
    add("--window", type=int, metavar="N", help="solve at most N frames at once")
    add(
        "--work-dir",
        type=Path,
        metavar="DIR",
        help="where finished windows wait (default: OUTPUT.qtc-work)",
    )


def run(arguments: argparse.Namespace) -> None:
    from .._io.marks import DamagedClip
    from .._io.writing.target import Target

    clip = DamagedClip(shared.open_input(arguments.input, arguments), _marks(arguments))
    output = Target.checked(arguments.output, arguments.overwrite, clip.files)
    compare = None
    if arguments.compare:
        compare = Target.checked(arguments.compare, arguments.overwrite, [*clip.files, output.path])
    work = arguments.work_dir or output.path.with_name(f"{output.path.name}.qtc-work")
    for inner in (work, *([compare.path] if compare else [])):
        if inner.resolve().is_relative_to(output.path.resolve()):
            raise ValueError(f"{inner} cannot be inside the output {output.path}")

    from .._base.options import non_default
    from .._jobs.job import Job
    from .._jobs.ranks import joined
    from .._jobs.survey import survey
    from .._solving.plan import Limits
    from .._solving.solver import Solver

    limits = Limits.of(arguments.max_memory, arguments.tile, arguments.window)
    changes = dict(arguments.set) | ({"effort": arguments.effort} if arguments.effort else {})
    with joined(arguments.device) as ranks:
        tell = say if ranks.leads else lambda message: None
        solver = Solver.of(arguments.method, ranks.device, None, arguments.preset, changes)
        found = survey(clip)
        length, height, width = found.shape
        output.check_length(length)
        if not (any(found.missing) or clip.marks.given or arguments.alpha):
            raise ValueError(
                "say what is missing: --missing, --observed, --key-colour, --rect or --lost-frames"
            )
        properties = shared.output_properties(clip.source, arguments.fps, output.suffix)
        share = 100 * sum(found.missing) / length
        tell(
            f"{length} frames of {width}x{height}, "
            f"{share:.{1 if share >= 1 else 3}f}% missing; "
            f"{solver.method.name} on {solver.device}"
        )
        job = Job(clip, found, solver, limits, ranks, work, arguments.tune)
        if job.work.holds_other_jobs():
            tell(f"{work} holds work on other input or options, which is left alone and not used")
        if done := len(job.windows) - len(job.pending):
            tell(f"resuming: {done} of {len(job.windows)} windows are finished")
        if arguments.tune:
            chosen = " ".join(f"--set {k}={v}" for k, v in non_default(job.solver.options).items())
            tell(f"tuned: {chosen or 'nothing beat the defaults'}")
        if arguments.estimate and ranks.leads:
            print(f"estimated PSNR over the missing pixels: {job.estimate():.1f} dB", flush=True)
        converged = job.solve()
    if ranks.leads:
        if not converged:
            solver.warn_unconverged()
        if compare:
            _write_comparison(job, compare, replace(properties, sound=None))
        output.write((after for *_, after in job.frames()), length, properties, found.scale.white)
        job.work.remove()
        say(f"wrote {output.path}")


def _marks(arguments: argparse.Namespace) -> "Marks":
    from .._io.marks import Marks

    return Marks(
        missing=arguments.missing,
        observed=arguments.observed,
        variable=arguments.mask_variable,
        key_colour=arguments.key_colour,
        tolerance=arguments.key_tolerance,
        alpha=arguments.alpha,
        rectangles=arguments.rect,
        lost_frames=arguments.lost_frames,
        grow=arguments.grow,
    )


def _write_comparison(job: "Job", target: "Target", properties: "Properties") -> None:
    """A picture shows the most damaged frame, and a clip shows all."""
    from .._jobs.comparison import side_by_side

    missing = job.found.missing
    shown = [missing.index(max(missing))] if target.is_picture else range(len(missing))
    frames = (
        after._replace(pixels=side_by_side([before.pixels, after.pixels], job.found.scale.white))
        for index, (before, after) in enumerate(job.frames())
        if index in shown
    )
    target.write(frames, len(shown), properties, 255)
