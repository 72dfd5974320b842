"""The runner's flags, and the checks that need no clip."""

import argparse
import math
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from .. import clips
from ..internals import ROUTES, Parser, flags
from . import masks, metrics, settings
from .entries import ENTRIES


class _Frames(argparse.Action):
    """Stores the number of frames, and that the user chose it."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        if values < 1:
            parser.error(f"--frames must be at least 1, got {values}")
        namespace.frames = namespace.asked_frames = values


class _Masks(argparse.Action):
    """Collects every mask that is named."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        namespace.masks = [*namespace.masks, values]


def parse(arguments: Sequence[str] | None, description: str | None = None) -> argparse.Namespace:
    parser = Parser(description=description)
    parser.set_defaults(asked_frames=None, masks=[])
    _add_clips(parser.add_argument_group("clips"))
    _add_damage(parser.add_argument_group("damage"))
    _add_methods(parser.add_argument_group("methods"))
    _add_report(parser.add_argument_group("report; none of these solves a cell again"))
    _add_machine(parser)
    words = sys.argv[1:] if arguments is None else arguments
    chosen = parser.parse_args(list(_with_a_flag_for_each_mask(words)))
    if chosen.jobs < 1:
        parser.error("--jobs must be at least 1")
    chosen.masks = list(dict.fromkeys(chosen.masks or [chosen.mask]))
    chosen.sweep = [*chosen.sweep, *(chosen.grid or ())]
    return chosen


def _with_a_flag_for_each_mask(words: Sequence[str]) -> Iterator[str]:
    """Read ``--mask a b`` as ``--mask a --mask b``."""
    masks_seen: int | None = None  # it is None outside the values of --mask
    for word in words:
        if word.startswith("-"):
            masks_seen = int("=" in word) if word.partition("=")[0] == "--mask" else None
        elif masks_seen is not None:
            yield from ["--mask"] if masks_seen else []
            masks_seen += 1
        yield word


def _add_clips(group: Any) -> None:
    add = group.add_argument
    add("--data", type=Path, metavar="DIR", help="a folder of clips, in any supported format")
    add("--clips", nargs="+", metavar="NAME", help="default: all in --data, or carphone")
    add(
        "--frames",
        type=int,
        default=clips.USUAL_FRAMES,
        action=_Frames,
        metavar="N",
        help=f"first frames to use (default: {clips.USUAL_FRAMES}, or every band of a cube)",
    )
    add(
        "--peak",
        type=float,
        help="the peak of PSNR and SSIM (default: white, or a cube's greatest value)",
    )
    add("--variable", metavar="NAME", help="the array to read from each .mat or .npz")
    add("--axes", metavar="ORDER", help="the axes of each array, such as HWT, with T for the bands")
    add(
        "--paper", action="store_true", help="the paper's 8 clips, 4 rates and 10 methods, and ours"
    )


def _add_damage(group: Any) -> None:
    add = group.add_argument
    add(
        "--mask",
        default="pixels",
        action=_Masks,
        metavar="KIND [KIND ...]",
        help=f"what is lost: {', '.join(masks.KINDS)}; or a file in which white or 1 is observed",
    )
    add("--sample-rates", nargs="+", type=float, metavar="SR", help="default: 0.3")
    add("--seeds", nargs="+", type=flags.count, default=[0], metavar="N", help="default: 0")
    add("--per-channel", action="store_true", help="drop single values, not whole pixels")
    add(
        "--noise",
        type=float,
        default=0.0,
        metavar="SIGMA",
        help="add Gaussian noise, in 8-bit levels",
    )
    add(
        "--outliers",
        type=float,
        metavar="SHARE",
        help="replace this share of the pixels by random colours, and have our methods seek them",
    )


def _add_methods(group: Any) -> None:
    add = group.add_argument
    add(
        "--methods",
        nargs="+",
        metavar="NAME",
        help=f"all; your own, as FILE.py:FUNCTION or MODULE:FUNCTION; or {', '.join(ENTRIES)}",
    )
    for flag, kind, values, text in (
        ("--set", settings.setting, "VALUE", "an option, or preset=paper"),
        ("--sweep", settings.sweep, "A,B,C", "a column for each value of an option, and a plot"),
    ):
        add(
            flag,
            type=kind,
            action="append",
            default=[],
            metavar=f"[METHOD.]NAME={values}",
            help=f"{text}, for one method or for all; may be repeated",
        )
    add(
        "--grid",
        nargs="*",
        type=settings.sweep,
        action="extend",
        metavar="SWEEP",
        help="cross two sweeps, given here or by --sweep, and draw a heat map",
    )
    add(
        "--route",
        choices=ROUTES,
        help="how every method of ours that decomposes slices does so; svd is the exact driver",
    )


def _add_report(group: Any) -> None:
    add = group.add_argument
    add(
        "--metrics",
        nargs="+",
        default=list(metrics.DEFAULT),
        metavar="NAME",
        help=f"{', '.join(metrics.BUILT_IN)}; or your own, as FILE.py:FUNCTION, with :min or :max "
        f"after it to have the best marked (default: {' '.join(metrics.DEFAULT)})",
    )
    several = {"nargs": "+", "action": "extend", "default": []}
    add("--label", metavar="ENTRY=NAME", help="the name of a method, column or metric", **several)
    add(
        "--frame",
        type=flags.count,
        metavar="N",
        help="frames to show, from 0 (default: the last but two)",
        **several,
    )
    add("--zoom", type=_box, metavar="X,Y,W,H", help="what the insets enlarge (default: a detail)")
    add(
        "--pixel",
        type=_point,
        metavar="X,Y",
        help="pixels to plot over time (default: a lively one)",
        **several,
    )
    add("--export", choices=["mat"], help="write masks, results and curves for MATLAB")
    add("--all-cells", action="store_true", help="report on the other cells in --out as well")
    add("--report-only", action="store_true", help="report on all the cells in --out; solve none")


def _add_machine(parser: Parser) -> None:
    add = parser.add_argument
    add("--out", type=Path, default=Path("out"), metavar="DIR", help="default: out")
    add(
        "--jobs",
        type=flags.count,
        default=1,
        metavar="N",
        help="solve N cells at once, sharing the cores or the GPUs (default: 1)",
    )
    flags.add_device(parser)


def _point(text: str) -> tuple[int, ...]:
    return _whole_numbers(text, "X,Y")


def _box(text: str) -> tuple[int, ...]:
    box = _whole_numbers(text, "X,Y,W,H")
    if 0 in box[2:]:
        raise argparse.ArgumentTypeError(f"the width and height must be at least 1, got {text!r}")
    return box


def _whole_numbers(text: str, form: str) -> tuple[int, ...]:
    parts = text.split(",")
    if len(parts) != len(form.split(",")) or not all(re.fullmatch(r" *[0-9]+ *", p) for p in parts):
        raise argparse.ArgumentTypeError(f"expected {form} in pixels from 0, got {text!r}")
    return tuple(map(int, parts))


def check_damage(chosen: argparse.Namespace) -> None:
    if not all(0 < rate <= 1 for rate in chosen.sample_rates or ()):
        raise ValueError(f"sample rates must be above 0 and at most 1, got {chosen.sample_rates}")
    if not 0 <= chosen.noise <= 255:
        raise ValueError(f"noise must be from 0 to 255, got {chosen.noise}")
    if not 0 <= (chosen.outliers or 0) < 1:
        raise ValueError(f"--outliers is a share, from 0 to under 1, got {chosen.outliers}")
    if chosen.peak is not None and not 0 < chosen.peak < math.inf:
        raise ValueError(f"--peak must be positive and finite, got {chosen.peak}")
    named = " ".join(chosen.masks)
    if chosen.per_channel and chosen.masks != ["pixels"]:
        raise ValueError(f"--per-channel drops single values, and cannot go with --mask {named}")
    if chosen.sample_rates and masks.KINDS.keys().isdisjoint(chosen.masks):
        raise ValueError(
            f"--mask {named} is none of {', '.join(masks.KINDS)}; "
            "a file sets its own rate, so leave out --sample-rates"
        )
