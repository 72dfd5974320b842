"""``qtc restore``: fill in the missing pixels of a video"""

import argparse
from pathlib import Path
from typing import Any

from . import _arguments as shared
from ._console import say
from ._display import displayed

# Every other flag is a keyword of `restore_file`.
_NOT_KEYWORDS = ("run", "set", "effort", "method_is_given")
_HINT = "--method qt-nonlocal is usually several dB better than this default"


class _Given(argparse.Action):
    """Stores the method, and that the user named it."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        namespace.method, namespace.method_is_given = values, True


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
        metavar="X,Y,W,H[@A:B]",
        help="a rectangle, in every frame or in frames A to B−1; may be repeated",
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
        action=_Given,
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
    from .._jobs.restoring import restore_file

    keywords = {name: value for name, value in vars(arguments).items() if name not in _NOT_KEYWORDS}
    changes = dict(arguments.set) | ({"effort": arguments.effort} if arguments.effort else {})
    if clash := sorted(changes.keys() & {*keywords, "options", "callback"}):
        raise TypeError(f"{arguments.method} has no option {clash[0]!r}")
    with displayed(hint=None if "method_is_given" in arguments else _HINT) as show:
        report = restore_file(**keywords, **changes, callback=show)
    if report.output:
        say(f"wrote {report.output}")
