"""``qtc clean``: find dirt, scratches, dropouts and overlays, and fill them"""

import argparse

from . import _repairing


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _repairing.add_arguments(parser, "qt-nonlocal", finds=True)


def run(arguments: argparse.Namespace) -> int:
    from .._jobs.restoring import clean_file

    return _repairing.run(clean_file, arguments)
