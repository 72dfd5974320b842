"""Plots of the scores against the sample rate, against a swept option, or against two of them."""

import math
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import scores
from ..cases import Row
from ..metrics import Metric
from ..scores import Score
from ..settings import Setting, value_key
from ..tables import ranking
from .canvas import PAGE_WIDTH, Styles, add_legend, new_panels, panel_grid, plain, text_width

_MOST_PANELS = 2  # in a row
_AXIS_MARGIN = 1.0  # inches of a panel's width that its values do not span
_LINE_HEIGHT = 0.13  # inches that a label takes along the axis once it is turned upright
_LABEL_GAP = 0.05  # inches between two labels
_HEAT_ROW = 0.28  # inches


def against(
    name: str,
    values: Sequence[Any],
    series: Mapping[str, Sequence[Sequence[Row]]],
    metrics: Sequence[Metric],
    styles: Styles,
) -> Figure:
    """Plot each metric. ``series`` has each line's rows at each value; bars are over the seeds."""
    order = _in_order(values)
    values = [values[n] for n in order]
    is_crowded = len(values) * _LINE_HEIGHT > PAGE_WIDTH / _MOST_PANELS - _AXIS_MARGIN
    most_panels = 1 if is_crowded else _MOST_PANELS
    figure, axes = new_panels(f"scores against {name}", len(metrics), most_panels, 2.6)
    length = PAGE_WIDTH / panel_grid(len(metrics), most_panels)[1] - _AXIS_MARGIN
    places = _places(values, length)
    for axis, metric in zip(axes, metrics, strict=True):
        for label, groups in series.items():
            found = [scores.over_seeds(groups[n], metric.key) for n in order]
            bars = [s.deviation or 0 if isinstance(s, Score) else 0 for s in found]
            means = list(map(scores.mean_of, found))
            axis.errorbar(places, means, bars if any(bars) else None, capsize=2, **styles.of(label))
        _label_values(axis, places, values, length)
        axis.set(xlabel=plain(name), ylabel=plain(metric.title))
    add_legend(figure, styles, list(series))
    return figure


def heat_map(
    across: Setting, down: Setting, rows: Sequence[Row], metrics: Sequence[Metric]
) -> Figure:
    """Show one method's scores for each pair of values. Lighter is better, and the best is bold."""
    xs, ys = ([one.values[n] for n in _in_order(one.values)] for one in (across, down))
    groups = scores.grouped(
        rows, lambda row: tuple(value_key(row["set"][one.option]) for one in (down, across))
    )
    pairs = list(product(map(value_key, ys), map(value_key, xs)))
    most_panels = _MOST_PANELS if len(xs) <= 4 else 1
    label = f"scores against {across.option} and {down.option}"
    height = max(len(ys) * _HEAT_ROW, 1.2) + 0.8
    figure, axes = new_panels(label, len(metrics), most_panels, height)
    length = PAGE_WIDTH / panel_grid(len(metrics), most_panels)[1] - 1.5 * _AXIS_MARGIN
    for axis, metric in zip(axes, metrics, strict=True):
        found = [scores.over_seeds(groups.get(pair, []), metric.key) for pair in pairs]
        means = np.reshape(list(map(scores.mean_of, found)), (len(ys), len(xs)))
        colours = "viridis_r" if metric.direction < 0 else "viridis"
        mesh = axis.pcolormesh(
            np.arange(len(xs) + 1) - 0.5, np.arange(len(ys) + 1) - 0.5, means, cmap=colours
        )
        figure.colorbar(mesh, ax=axis)
        alone = [Score(s.mean, None) if isinstance(s, Score) else s for s in found]
        texts = ranking.ranked(alone, metric, ranking.decimals(metric, rows))
        size = min(7, 8 * length / len(xs) / max(text_width(text.text) for text in texts))
        for (y, x), text in zip(np.ndindex(means.shape), texts, strict=True):
            is_dark = np.isfinite(means[y, x]) and mesh.to_rgba(means[y : y + 1, x])[0, 1] < 0.6
            look = {
                "color": "white" if is_dark else "black",
                "weight": "bold" if text.bold else "normal",
            }
            axis.text(x, y, text.text, look, ha="center", va="center", size=size)
        _label_values(axis, range(len(xs)), xs, length)
        axis.set_yticks(range(len(ys)), [plain(_shown(value)) for value in ys])
        axis.set(title=plain(metric.title), xlabel=plain(across.option), ylabel=plain(down.option))
    return figure


def _are_numbers(values: Sequence[Any]) -> bool:
    return all(type(value) in (int, float) and math.isfinite(value) for value in values)


def _in_order(values: Sequence[Any]) -> list[int]:
    """Give the indices that sort numbers, and that leave other values as they were given."""
    indices = list(range(len(values)))
    return sorted(indices, key=values.__getitem__) if _are_numbers(values) else indices


def _places(values: Sequence[Any], length: float) -> np.ndarray:
    """Space sorted values along an axis of so many inches, so that each can be labelled.

    The scale is linear or logarithmic, whichever parts the nearest two values more. If neither
    parts them enough, or they are not numbers, they are spaced evenly.
    """
    evenly = np.arange(len(values), dtype=float)
    if len(values) < 3 or not _are_numbers(values):
        return evenly
    linear = np.array(values, float)
    scales = [linear, np.log(linear)] if 0 < 10 * linear[0] <= linear[-1] else [linear]
    best = max(scales, key=_least_gap)
    return best if _least_gap(best) * length > _LINE_HEIGHT else evenly


def _least_gap(places: Any) -> float:
    """Give the distance between the nearest two places, as a share of the axis."""
    return float(np.diff(places).min() / np.ptp(places)) if len(places) > 1 else 1.0


def _label_values(axis: Axes, places: Any, values: Sequence[Any], length: float) -> None:
    texts = list(map(_shown, values))
    fits = max(map(text_width, texts)) + _LABEL_GAP < _least_gap(places) * length
    axis.set_xticks(places, list(map(plain, texts)), rotation=0 if fits else 90)


def _shown(value: Any) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)
