"""All that a run writes besides its cells: tables, figures, and pictures of each result."""

import json
import re
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path

import numpy as np

import qtc_torch as qtc

from ..internals import Ranks, say, side_by_side, staged
from . import scores
from .cells import Cell, Row, Store
from .figures import canvas, curves
from .figures import pictures as figures
from .settings import Setting
from .tables import listing as tables
from .tables import summary

_PER_ITERATION = ("curve", "changes", "trace")


def draw_figures(
    out: Path, store: Store, every: Sequence[Cell], ranks: Ranks, *, finished_only: bool = False
) -> list[Cell]:
    """For each clip and mask, draw the figures that no other rank has taken.

    Gives the cells that ``finished_only`` left for later.
    """
    (out / "figures").mkdir(exist_ok=True)
    left = []
    for name, group in groupby(every, _stem):
        cells = list(group)
        if finished_only and not all(map(store.finished, cells)):
            left += cells
            continue
        results = [
            (cell.labelled(row), video)
            for cell in cells
            if (row := store.row(cell)) is not None and (video := store.video(cell)) is not None
        ]
        if results:
            stems = {_stem(cell) for cell in every if cell.clip is cells[0].clip}
            figures.draw_all(out / "figures", name, stems, cells[0], results, ranks.claim)
    return left


def write(out: Path, store: Store, every: Sequence[Cell], sweeps: Sequence[Setting]) -> int:
    """Write the tables and the plots of the sweeps, and give the exit status."""
    rows = [cell.labelled(row) for cell in every if (row := store.row(cell)) is not None]
    if len(rows) < len(every):
        raise ValueError(f"some cells are not in {out}: every rank must write to the same storage")
    _write_tables(out, rows)
    for swept in sweeps:
        _draw_sweep(out / "figures", swept, rows)
    print(tables.as_markdown(rows))
    say(f"tables are in {out}, videos and pictures in {out / 'restored'} and {out / 'figures'}")
    if failed := [scores.label(row) for row in rows if "error" in row]:
        names = "; ".join(dict.fromkeys(failed))
        say(f"{len(failed)} cells failed, of {names}; the same command tries them again")
    return int(bool(failed))


def write_pictures(folder: Path, cell: Cell, video: np.ndarray) -> None:
    folder.mkdir(exist_ok=True)
    column = _file_name(" ".join([cell.method, scores.changes(cell.labelled({}))]))
    name, truth = f"{_stem(cell)}_{column}", cell.clip.video
    qtc.write_video(folder / f"{name}.mp4", video, overwrite=True)
    panels = [part[len(video) // 2] for part in (truth, cell.as_stored(cell.damaged), video)]
    qtc.write_video(folder / f"{name}.png", side_by_side(panels, cell.white), overwrite=True)


def _write_tables(out: Path, rows: Sequence[Row]) -> None:
    brief = ({k: v for k, v in row.items() if k not in _PER_ITERATION} for row in rows)
    texts = {"results.jsonl": "".join(json.dumps(row) + "\n" for row in brief)}
    for name, layout in (("results", tables), ("summary", summary)):
        texts[f"{name}.csv"] = layout.as_csv(rows)
        texts[f"{name}.md"] = layout.as_markdown(rows)
        texts[f"{name}.tex"] = layout.as_latex(rows)
    for name, text in texts.items():
        with staged(out / name) as temporary:
            temporary.write_text(text, encoding="utf-8")


def _draw_sweep(folder: Path, swept: Setting, rows: Sequence[Row]) -> None:
    """One plot for each clip and sample rate."""
    for (clip, rate), group in scores.grouped(
        rows, lambda r: (r["clip"], r["sample_rate"])
    ).items():
        series = {
            scores.method_label(method, "preset" in own[0]["set"]): _by_value(swept, own)
            for method, own in scores.grouped(group, lambda row: row["method"]).items()
            if swept.applies_to(method)
        }
        name = _file_name(f"{clip}_sr{rate:g}_sweep_{swept.method or ''} {swept.option}")
        canvas.save(curves.sweep(swept, series), folder, name, f"{clip}, sample rate {rate:g}")


def _by_value(swept: Setting, rows: Sequence[Row]) -> list[list[Row]]:
    """The seeds of each value: rows that agree in all else, which other sweeps' rows do not."""

    def others(row: Row) -> str:
        return repr({name: value for name, value in row["set"].items() if name != swept.option})

    families = (
        [[r for r in family if r["set"].get(swept.option, ...) == value] for value in swept.values]
        for family in scores.grouped(rows, others).values()
    )
    return next(family for family in families if all(family))


def _stem(cell: Cell) -> str:
    damage = "_channels" * cell.per_channel + f"_noise{cell.noise:g}" * bool(cell.noise)
    damage += f"_outliers{cell.outliers:g}" * bool(cell.outliers)
    damage += f"_{_file_name(cell.mask)}" * (cell.mask != "pixels")
    return f"{cell.clip.name}_sr{cell.sample_rate:g}_seed{cell.seed}{damage}"


def _file_name(text: str) -> str:
    """The end of a long path says the most."""
    return re.sub(r"[\W_]*[^\w.=+-][\W_]*", "_", text).strip("_")[-120:]
