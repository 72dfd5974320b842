"""Run methods on clips at sample rates, and report them beside the paper's figures.

With no arguments, it restores 20 frames of a sample clip with our qt-rnns1 and qt-rnns2.
"""

import argparse
import gc
import math
import sys
from collections.abc import Sequence
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
if __name__ == "__main__":
    gc.disable()  # until the imports are done: their million objects live as long as the process

import torch

import qtc_torch as qtc
from experiments import clips
from experiments.comparison import cells, masks, paper, plugins, report, routes, scores, settings
from experiments.comparison.entries import ENTRIES, Entry
from experiments.internals import (
    ROUTES,
    Launcher,
    Parser,
    Ranks,
    device_name,
    guarded,
    is_one_of_several,
    joined,
    resolve_device,
    reuse_memory,
    say,
)
from experiments.internals import flags as shared


class _AsAsked(argparse.Action):
    """Stores the number of frames, and that the user chose it."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        if values < 1:
            parser.error(f"--frames must be at least 1, got {values}")
        namespace.frames = namespace.asked_frames = values


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = Parser(description=__doc__)
    parser.set_defaults(asked_frames=None)
    add = parser.add_argument
    add("--data", type=Path, metavar="DIR", help="a folder of clips, in any supported format")
    add("--clips", nargs="+", metavar="NAME", help="default: all in --data, or carphone")
    add(
        "--methods",
        nargs="+",
        metavar="NAME",
        help=f"all; your own, as FILE.py:FUNCTION or MODULE:FUNCTION; or {', '.join(ENTRIES)}",
    )
    add(
        "--mask",
        default="pixels",
        metavar="KIND",
        help=f"what is lost: {', '.join(masks.KINDS)}; or a file in which white or 1 is observed",
    )
    add("--sample-rates", nargs="+", type=float, metavar="SR", help="default: 0.3")
    add("--seeds", nargs="+", type=shared.count, default=[0], metavar="N", help="default: 0")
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
    add(
        "--frames",
        type=int,
        default=clips.USUAL_FRAMES,
        action=_AsAsked,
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
    add("--out", type=Path, default=Path("out"), metavar="DIR", help="default: out")
    add(
        "--jobs",
        type=shared.count,
        default=1,
        metavar="N",
        help="solve N cells at once, sharing the cores or the GPUs (default: 1)",
    )
    add(
        "--route",
        choices=ROUTES,
        help="how every method of ours that decomposes slices does so; svd is the exact driver",
    )
    shared.add_device(parser)
    chosen = parser.parse_args(arguments)
    if chosen.jobs < 1:
        parser.error("--jobs must be at least 1")
    return chosen


def chosen_entries(chosen: argparse.Namespace) -> dict[str, Entry]:
    names = chosen.methods or (paper.METHODS if chosen.paper else ("qt-rnns1", "qt-rnns2"))
    names = [m for name in names for m in (qtc.methods.names() if name == "all" else [name])]
    if unknown := [name for name in names if name not in ENTRIES and not plugins.is_named(name)]:
        raise ValueError(
            f"no method {unknown[0]!r}; there are {', '.join(ENTRIES)}, "
            "and your own as FILE.py:FUNCTION"
        )
    known = ENTRIES | plugins.load_all(filter(plugins.is_named, names))
    shared_options = {
        "route": chosen.route,
        "outliers": None if chosen.outliers is None else "auto",
    }
    return {name: known[name].with_any_of(name, **shared_options) for name in names}


def check_damage(chosen: argparse.Namespace) -> None:
    if not all(0 < rate <= 1 for rate in chosen.sample_rates or ()):
        raise ValueError(f"sample rates must be above 0 and at most 1, got {chosen.sample_rates}")
    if not 0 <= chosen.noise <= 255:
        raise ValueError(f"noise must be from 0 to 255, got {chosen.noise}")
    if not 0 <= (chosen.outliers or 0) < 1:
        raise ValueError(f"--outliers is a share, from 0 to under 1, got {chosen.outliers}")
    if chosen.peak is not None and not 0 < chosen.peak < math.inf:
        raise ValueError(f"--peak must be positive and finite, got {chosen.peak}")
    if chosen.per_channel and chosen.mask != "pixels":
        raise ValueError(
            f"--per-channel drops single values, and cannot go with --mask {chosen.mask}"
        )
    if chosen.sample_rates and chosen.mask not in masks.KINDS:
        raise ValueError(
            f"--mask {chosen.mask} is none of {', '.join(masks.KINDS)}; "
            "a file sets its own rate, so leave out --sample-rates"
        )


def grid(chosen: argparse.Namespace) -> list[cells.Cell]:
    check_damage(chosen)
    columns = list(settings.columns(chosen_entries(chosen), chosen.set, chosen.sweep))
    rates = chosen.sample_rates or (paper.SAMPLE_RATES if chosen.paper else (0.3,))
    paths = clips.find(chosen.data, chosen.clips or (paper.CLIPS if chosen.paper else None))
    every = []
    for name, path in paths.items():
        reading = {"peak": chosen.peak, "variable": chosen.variable, "axes": chosen.axes}
        clip = clips.load(name, path, chosen.asked_frames, **reading)
        mask, fixed = chosen.mask, None
        if mask not in masks.KINDS:
            fixed = masks.read(Path(mask), clip, path)
            mask, rates = f"file {Path(mask).name}", (float(f"{fixed.mean():.4g}"),)
        # A cube has one value at each place, so its pixels are single values already.
        damage = {"per_channel": chosen.per_channel and not clip.is_cube, "mask": mask}
        damage |= {"noise": chosen.noise, "outliers": chosen.outliers or 0.0}
        axes = product(dict.fromkeys(rates), dict.fromkeys(chosen.seeds), columns)
        every += [
            cells.Cell(clip, rate, seed, method, entry, fixed=fixed, changes=changes, **damage)
            for rate, seed, (method, entry, changes) in axes
        ]
    return every


def run(chosen: argparse.Namespace) -> int:
    every = grid(chosen)
    with joined(chosen.device) as ranks:
        store = cells.Store(chosen.out / "cells")
        pending = pending_cells(every, store, ranks)
        for cell in pending:
            if ranks.claim(cell.key):
                row, video = cells.solve(cell, ranks.device)
                if video is not None:
                    report.write_pictures(chosen.out / "restored", cell, video)
                store.save(cell, row, video)
                say(progress_line(cell, row))
        # A rank that has run out of cells draws what it can while the others finish theirs.
        undrawn = every
        if not all(map(store.finished, pending)):
            undrawn = report.draw_figures(chosen.out, store, every, ranks, finished_only=True)
        ranks.gather(None)
        report.draw_figures(chosen.out, store, undrawn, ranks)
    return report.write(chosen.out, store, every, chosen.sweep) if ranks.is_first else 0


def pending_cells(every: list[cells.Cell], store: cells.Store, ranks: Ranks) -> list[cells.Cell]:
    """List the cells that are still to solve, and say where and how they will be solved."""
    # Two sweeps may pass through the same options, which are then solved once.
    distinct = {cell.key: number for number, cell in enumerate(every)}.values()
    numbers = ranks.broadcast(lambda: [n for n in distinct if not store.finished(every[n])])
    pending = [every[number] for number in numbers]
    places = ranks.gather(f"{ranks.device} ({device_name(ranks.device)})")
    if ranks.is_first:
        where = " and ".join(dict.fromkeys(places))
        how = f", in {ranks.count} jobs" * (ranks.count > 1)
        say(f"{len(pending)} of {len(distinct)} cells to solve, on {where}{how}")
        for clip in {cell.clip.name: cell.clip for cell in every}.values():
            say(clip.described())
        asked = ((c.clip.video.shape[:3], c.entry.route) for c in pending if c.entry.route)
        for line in routes.announcements(asked, ranks.device):
            say(line)
    return pending


def run_in_jobs(chosen: argparse.Namespace, launcher: Launcher) -> int:
    """Run as several ranks that share this machine."""
    if is_one_of_several():
        raise ValueError("--jobs starts ranks of its own: leave it out under torchrun")
    # A bad request is refused here, once and not by every rank.
    cell_count, gpus = launcher.call(partial(cells_and_gpus, chosen))
    if cell_count == 1:
        return run(chosen)
    chosen.device = "cuda" if gpus else "cpu"
    work = partial(guarded, partial(run, chosen), "run.py")
    return launcher.run_ranks(work, min(chosen.jobs, cell_count), gpus)


def cells_and_gpus(chosen: argparse.Namespace) -> tuple[int, list[int]]:
    """Count the cells, and list the GPUs that ``--device`` allows."""
    count, device = len(grid(chosen)), resolve_device(chosen.device)
    if device.type != "cuda":
        return count, []
    return count, list(range(torch.cuda.device_count())) if device.index is None else [device.index]


def progress_line(cell: cells.Cell, row: cells.Row) -> str:
    figures = "PSNR {psnr:.2f} dB  ASSIM {assim:.4f}  {seconds:.1f} s"
    outcome = row.get("error") or f"{figures.format(**row)}  {routes.described(row)}".rstrip()
    where = f"{cell.clip.name}  SR {cell.sample_rate:g}  seed {cell.seed}"
    return f"{where}  {scores.label(cell.labelled(row)):<12} {outcome}"


def main(arguments: Sequence[str] | None = None, *, is_fresh: bool = False) -> int:
    """``is_fresh`` says that this process has done nothing but import, and so may fork."""
    chosen = parse(arguments)
    if chosen.jobs > 1:
        return guarded(lambda: run_in_jobs(chosen, Launcher(is_fresh)), "run.py")
    return guarded(lambda: run(chosen), "run.py")


if __name__ == "__main__":
    gc.freeze()
    gc.enable()
    reuse_memory()
    raise SystemExit(main(is_fresh=True))
