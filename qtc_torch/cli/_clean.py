"""``qtc clean``: find dirt, scratches, dropouts and overlays, and fill them"""

import argparse

from . import _arguments as shared
from . import _repairing


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_files(parser, needs_output=False)
    add = parser.add_argument_group("finding").add_argument
    add(
        "--find",
        metavar="KINDS",
        help="any of dirt,scratches,dropouts,impulses,dead-pixels; or none (default: all)",
    )
    add(
        "--sensitivity",
        metavar="S",
        help="above 1 finds more (default: 1); or by kind, as dirt=1.5,scratches=0.5",
    )
    add("--polarity", choices=("bright", "dark"), help="take only damage of this tone")
    add(
        "--max-size",
        type=shared.count,
        metavar="N",
        help="leave spots over N pixels across, and lines over N thick",
    )
    add(
        "--overlay",
        dest="overlays",
        type=shared.rectangle,
        action="append",
        default=[],
        metavar="X,Y,W,H[@A:B]",
        help="a loose box around subtitles, a date or a logo; may be repeated",
    )
    add("--save-missing", metavar="MASK", help="write the mask, white where damaged; needs no -o")
    _repairing.add_arguments(parser, "qt-nonlocal")


def run(arguments: argparse.Namespace) -> int:
    from .._jobs.restoring import clean_file

    return _repairing.run(clean_file, arguments)
