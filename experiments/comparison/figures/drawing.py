"""Which figures a report has, and the name and title of each."""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import matplotlib
from matplotlib.figure import Figure

from .. import file_names, scores
from ..cases import Case, Row
from ..metrics import Metric
from ..settings import Setting, changes_key, value_key
from . import canvas, curves, pictures, trends
from .canvas import Styles
from .views import Views


class Page(NamedTuple):
    """Where figures go, how their lines look, and which of them this rank draws."""

    folder: Path
    styles: Styles
    claim: Callable[[str], bool]

    def add(self, name: str, subject: str, draw: Callable[[], Figure]) -> None:
        if self.claim(name):
            with matplotlib.rc_context(canvas.SETTINGS):
                canvas.save(draw(), self.folder, name, subject)


def draw_case(
    page: Page, case: Case, results: pictures.Results, views: Views, stems_of_clip: Collection[str]
) -> None:
    """Draw the figures of one clip and mask. ``stems_of_clip`` names all the clip's cases."""
    rows = [row for row, _ in results]
    stem = file_names.of_case(rows[0])
    # This one is of the clip alone, so one drawing serves all its masks.
    if page.claim(f"sparsity of {case.clip.name}"):
        page.add(f"{stem}_sparsity", case.clip.name, partial(pictures.sparsity, case))
        for other in set(stems_of_clip) - {stem}:
            canvas.copy(page.folder, f"{stem}_sparsity", f"{other}_sparsity")
    drawers: dict[str, Callable[[], Figure]] = {}
    frames, pixels = views.frames_of(case.clip), views.pixels_of(case.clip)
    for frame in frames:
        suffix, box = f"_frame{frame}" * (len(frames) > 1), views.zoom_in(case.clip.video[frame])
        drawers[f"sheet{suffix}"] = partial(pictures.sheet, case, results, frame, box)
        drawers[f"errors{suffix}"] = partial(pictures.error_maps, case, results, frame)
    for x, y in pixels:
        suffix = f"_x{x}_y{y}" * (len(pixels) > 1)
        drawers[f"pixel{suffix}"] = partial(curves.pixel_over_time, case, results, (x, y))
    drawers["frames"] = partial(curves.psnr_by_frame, case, results, page.styles)
    drawers["convergence"] = partial(curves.convergence, rows, page.styles)
    if traced := [row for row in rows if "trace" in row]:
        drawers["objective"] = partial(curves.objective_and_residuals, traced, page.styles)
    for kind, draw in drawers.items():
        page.add(f"{stem}_{kind}", _subject(rows[0]), draw)


def draw_rates(page: Page, rows: Sequence[Row], metrics: Sequence[Metric]) -> None:
    """Plot the scores against the sample rate, for each clip and damage that has several."""
    for stem, group in scores.grouped(
        rows, partial(file_names.of_case, rate=False, seed=False)
    ).items():
        if len(rates := list(scores.grouped(group, scores.by_rate))) > 1:
            series = {
                label: [[row for row in own if row["sample_rate"] == rate] for rate in rates]
                for label, own in scores.grouped(group, scores.label).items()
            }
            draw = partial(trends.against, "sample rate", rates, series, metrics, page.styles)
            page.add(f"{stem}_rates", _subject(group[0], rate=False), draw)


def draw_sweeps(
    page: Page,
    rows: Sequence[Row],
    metrics: Sequence[Metric],
    sweeps: Sequence[Setting],
    is_crossed: bool,
) -> None:
    """Plot each sweep, or each method's grid, for each clip, damage and sample rate.

    ``rows`` are those of this run, which alone were swept.
    """
    for stem, group in scores.grouped(rows, partial(file_names.of_case, seed=False)).items():
        of_methods = scores.grouped(group, lambda row: row["method"])
        if is_crossed:
            for method, own in of_methods.items():
                if pair := [swept for swept in sweeps if swept.applies_to(method)]:
                    subject = f"{scores.method_label(own[0])} on {_subject(own[0])}"
                    draw = partial(trends.heat_map, pair[0], pair[1], own, metrics)
                    page.add(f"{stem}_grid_{file_names.of_method(method)}", subject, draw)
            continue
        styles = Styles(map(scores.method_label, group))
        for swept in _merged(sweeps):
            series = {
                scores.method_label(own[0]): _by_value(swept, own)
                for method, own in of_methods.items()
                if swept.applies_to(method)
            }
            whose = [file_names.of_method(swept.method)] if swept.method else []
            name = "_".join([stem, "sweep", *whose, file_names.safe(swept.option)])
            draw = partial(trends.against, swept.option, swept.values, series, metrics, styles)
            page.add(name, _subject(group[0]), draw)


def _merged(sweeps: Sequence[Setting]) -> list[Setting]:
    """Join the sweeps of one option, which share a plot."""
    values: dict[tuple[str | None, str], dict[str, object]] = {}
    for method, option, own in sweeps:
        values.setdefault((method, option), {}).update({value_key(value): value for value in own})
    return [Setting(*key, tuple(own.values())) for key, own in values.items()]


def _by_value(swept: Setting, rows: Sequence[Row]) -> list[list[Row]]:
    """Give the seeds of each value: rows that agree in all else, unlike those of other sweeps."""

    def others(row: Row) -> frozenset[tuple[str, str]]:
        return changes_key({k: v for k, v in row["set"].items() if k != swept.option})

    def at(value: object, family: Sequence[Row]) -> list[Row]:
        wanted = swept.option, value_key(value)
        return [row for row in family if wanted in changes_key(row["set"])]

    families = scores.grouped(rows, others).values()
    return next(filter(all, ([at(value, family) for value in swept.values] for family in families)))


def _subject(row: Row, rate: bool = True) -> str:
    rates = [f"sample rate {row['sample_rate']:g}"] if rate else []
    return ", ".join([row["clip"], *rates, *scores.damage(row)])
