"""Run methods on clips at sample rates, and report them beside the paper's figures.

With no arguments, it restores 20 frames of a sample clip with our qt-rnns1 and qt-rnns2.
"""

import argparse
import gc
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
if __name__ == "__main__":
    gc.disable()  # until the imports are done: their million objects live as long as the process

import torch

from experiments.comparison import grid, metrics, plugins, routes, scores, selection, solving
from experiments.comparison.arguments import parse
from experiments.comparison.cases import Row
from experiments.comparison.cells import Cell
from experiments.comparison.figures.views import Views
from experiments.comparison.plugins import Plugin
from experiments.comparison.report import Report
from experiments.comparison.staleness import reasons_to_solve_again
from experiments.comparison.store import Store
from experiments.comparison.worker import Worker
from experiments.internals import (
    Launcher,
    Ranks,
    device_name,
    guarded,
    is_one_of_several,
    joined,
    resolve_device,
    reuse_memory,
    say,
)


def run(chosen: argparse.Namespace) -> int:
    with Worker() as worker:
        cells, report = plan(chosen, worker)
        store = report.store
        with joined(chosen.device) as ranks:
            pending = pending_cells(cells, store, ranks)
            for cell in pending:
                if ranks.claim(cell.key):
                    row, video = solving.solve(cell, ranks.device, worker)
                    store.save(cell, row, video)
                    say(progress_line(row))
            # A rank that has run out of cells draws what it can while the others finish theirs.
            if not all(store.finished(cell.key) for cell in pending):
                report.draw_cases(ranks, finished_only=True)
            ranks.gather(None)
            report.draw_cases(ranks)
        return report.write(worker) if ranks.is_first else 0


def plan(chosen: argparse.Namespace, worker: Worker) -> tuple[list[Cell], Report]:
    """List the cells and lay out the report, so that a bad request is refused before any work."""
    store, measures = Store(chosen.out / "cells"), metrics.chosen(chosen.metrics)
    cells = [] if chosen.report_only else grid.chosen_cells(chosen, worker)
    own_metrics = [m.measure for m in measures if isinstance(m.measure, Plugin)]
    own_methods = {cell.entry.run for cell in cells if isinstance(cell.entry.run, Plugin)}
    plugins.check_names_differ([*own_methods, *own_metrics])
    for metric in own_metrics:
        metric.keywords(worker)
    cases = {cell.case for cell in cells}
    if chosen.report_only and (chosen.data or chosen.clips):
        cases = set(grid.chosen_cases(chosen))  # earlier releases did not store their clips
    for case in cases:
        store.save_inputs(case)
    items = selection.of_run(cells)
    if chosen.all_cells or chosen.report_only:
        items = selection.with_stored(items, store)
    if not items:
        raise ValueError(f"{store.folder} holds no finished cell to report on")
    items, measures = selection.with_labels(items, measures, chosen.label)
    views = Views(chosen.frame, chosen.zoom, chosen.pixel)
    for item in items:
        views.check(item.heading["clip"], item.heading["shape"])
    is_crossed, exports = chosen.grid is not None, chosen.export == "mat"
    return cells, Report(
        chosen.out, store, items, measures, views, chosen.sweep, is_crossed, exports
    )


def pending_cells(cells: list[Cell], store: Store, ranks: Ranks) -> list[Cell]:
    """List the cells that are still to solve, and say why, where and how they will be solved."""
    # Two sweeps may pass through the same options, which are then solved once.
    distinct = {cell.key: number for number, cell in enumerate(cells)}
    numbers = ranks.broadcast(lambda: [n for key, n in distinct.items() if not store.finished(key)])
    pending = [cells[number] for number in numbers]
    places = ranks.gather(f"{ranks.device} ({device_name(ranks.device)})")
    if ranks.is_first and cells:
        where = " and ".join(dict.fromkeys(places))
        how = f", in {ranks.count} jobs" * (ranks.count > 1)
        say(f"{len(pending)} of {len(distinct)} cells to solve, on {where}{how}")
        for reason in reasons_to_solve_again(pending, store):
            say(reason)
        for clip in {cell.case.clip.name: cell.case.clip for cell in cells}.values():
            say(clip.described())
        asked = ((c.case.clip.video.shape[:3], c.entry.route) for c in pending if c.entry.route)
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
    """Count the cells of the report, and list the GPUs that ``--device`` allows."""
    with Worker() as worker:
        count, device = len(plan(chosen, worker)[1].items), resolve_device(chosen.device)
    if device.type != "cuda":
        return count, []
    return count, list(range(torch.cuda.device_count())) if device.index is None else [device.index]


def progress_line(row: Row) -> str:
    figures = "PSNR {psnr:.2f} dB  ASSIM {assim:.4f}  {seconds:.1f} s"
    outcome = row.get("error") or f"{figures.format(**row)}  {routes.described(row)}".rstrip()
    where = [row["clip"], f"SR {row['sample_rate']:g}", f"seed {row['seed']}", *scores.damage(row)]
    return f"{'  '.join(where)}  {scores.label(row):<12} {outcome}"


def main(arguments: Sequence[str] | None = None, *, is_fresh: bool = False) -> int:
    """``is_fresh`` says that this process has done nothing but import, and so may fork."""
    chosen = parse(arguments, __doc__)
    if chosen.jobs > 1:
        return guarded(lambda: run_in_jobs(chosen, Launcher(is_fresh)), "run.py")
    return guarded(lambda: run(chosen), "run.py")


if __name__ == "__main__":
    gc.freeze()
    gc.enable()
    reuse_memory()
    raise SystemExit(main(is_fresh=True))
