"""``qtc restore``: fill in the pixels that you mark as missing"""

import argparse

from . import _arguments as shared
from . import _repairing

_HINT = "--method qt-nonlocal is usually several dB better than this default"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_files(parser)
    _repairing.add_arguments(parser, "qt-rnns2")


def run(arguments: argparse.Namespace) -> None:
    from .._jobs.restoring import restore_file

    _repairing.run(restore_file, arguments, None if "method_is_given" in arguments else _HINT)
