"""From the runner's flags to its cells: clips × masks × sample rates × seeds × columns."""

import argparse
from collections import Counter
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import qtc_torch as qtc

from .. import clips
from . import masks, paper, plugins, settings
from .arguments import check_damage
from .cases import Case
from .cells import Cell
from .entries import ENTRIES, Entry
from .plugins import Plugin
from .worker import Worker

_USUAL_METHODS = ("qt-rnns1", "qt-rnns2")
_USUAL_RATES = (0.3,)


def chosen_cells(chosen: argparse.Namespace, worker: Worker) -> list[Cell]:
    entries = chosen_entries(chosen, worker)
    columns = list(settings.columns(entries, chosen.set, chosen.sweep, chosen.grid is not None))
    return [Cell(case, *column) for case in chosen_cases(chosen) for column in columns]


def chosen_entries(chosen: argparse.Namespace, worker: Worker) -> dict[str, Entry]:
    names = chosen.methods or (paper.METHODS if chosen.paper else _USUAL_METHODS)
    names = [m for name in names for m in (qtc.methods.names() if name == "all" else [name])]
    if unknown := [name for name in names if name not in ENTRIES and not plugins.is_named(name)]:
        raise ValueError(
            f"no method {unknown[0]!r}; there are {', '.join(ENTRIES)}, "
            "and your own as FILE.py:FUNCTION"
        )
    own = [Plugin.find(name) for name in names if plugins.is_named(name)]
    plugins.check_names_differ(own)
    known = ENTRIES | {one.name: Entry(one, {}, takes=one.keywords(worker)) for one in own}
    shared_options = {
        "route": chosen.route,
        "outliers": None if chosen.outliers is None else "auto",
    }
    return {name: known[name].with_any_of(name, **shared_options) for name in names}


def chosen_cases(chosen: argparse.Namespace) -> Iterator[Case]:
    check_damage(chosen)
    asked_rates = chosen.sample_rates or (paper.SAMPLE_RATES if chosen.paper else _USUAL_RATES)
    paths = clips.find(chosen.data, chosen.clips or (paper.CLIPS if chosen.paper else None))
    reading = {"peak": chosen.peak, "variable": chosen.variable, "axes": chosen.axes}
    file_names = Counter(Path(mask).name for mask in chosen.masks)
    for name, path in paths.items():
        clip = clips.load(name, path, chosen.asked_frames, **reading)
        # A cube has one value at each place, so its pixels are single values already.
        per_channel = chosen.per_channel and not clip.is_cube
        for mask in chosen.masks:
            rates, fixed = asked_rates, None
            if mask not in masks.KINDS:
                file = Path(mask)
                fixed = masks.read(file, clip, path)
                mask = f"file {file.name if file_names[file.name] == 1 else file}"
                rates = (float(f"{fixed.mean():.4g}"),)
            damage = per_channel, chosen.noise, chosen.outliers or 0.0, mask, fixed
            for rate, seed in product(dict.fromkeys(rates), dict.fromkeys(chosen.seeds)):
                yield Case(clip, rate, seed, *damage)
