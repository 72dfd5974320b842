"""Plots against iteration, time, and a swept option."""

import math
from collections.abc import Sequence
from numbers import Real

import numpy as np
from matplotlib.figure import Figure

from .. import scores
from ..cells import Row
from ..settings import Setting
from .canvas import legend_of, line_style, new_figure, plain

_TRACES = {
    "objective": "objective at H",
    "primal_h": "primal residual ‖T − H‖",
    "primal_s": "primal residual ‖S − C(T)‖",
    "dual": "dual residual",
}


def convergence(rows: Sequence[Row]) -> Figure:
    figure, (changes, quality) = new_figure("convergence, and PSNR against time", 1, 2, 6, 4.4)
    for index, row in enumerate(rows):
        style, steps = line_style(index), np.maximum(row["changes"], 1e-9)
        changes.plot(np.arange(len(steps)) + 1, steps, label=legend_of(row), **style)
        seconds, decibels = zip(*row["curve"] or [(row["seconds"], row["psnr"])], strict=True)
        quality.semilogx(seconds, decibels, marker="o", markevery=[-1], **style)
    if finals := [row["psnr"] for row in rows if math.isfinite(row["psnr"])]:
        quality.set_ylim(min(finals) - 6, max(finals) + 1)
    if any(row["changes"] for row in rows):  # a user's function need not report any
        changes.set(xscale="log", yscale="log")
    changes.set(xlabel="iteration", ylabel="change, by each method's own measure")
    quality.set(xlabel="seconds", ylabel="PSNR (dB)")
    figure.legend(loc="outside right center")
    return figure


def objective_and_residuals(rows: Sequence[Row]) -> Figure:
    figure, axes = new_figure("the objective and the ADMM residuals", 2, 2, 5.5, 3.2, sharex=True)
    for axis, (name, title) in zip(axes, _TRACES.items(), strict=True):
        for index, row in enumerate(rows):
            values = np.array(row["trace"][name], float)
            (taken,) = np.nonzero(~np.isnan(values))
            axis.plot(taken + 1, values[taken], label=legend_of(row), **line_style(index))
        is_positive = any(line.get_ydata().max(initial=0) > 0 for line in axis.lines)
        is_residual = name != "objective" and is_positive
        axis.set(ylabel=title, xscale="log", yscale="log" if is_residual else "linear")
    figure.supxlabel("iteration")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    return figure


def sweep(swept: Setting, series: dict[str, list[list[Row]]]) -> Figure:
    """``series`` has, for each method, the seeds of each value. Bars are standard deviations."""
    figure, axes = new_figure(f"against {swept.option}", 1, 2, 5.5, 3.8)
    is_numeric = all(isinstance(x, Real) and not isinstance(x, bool) for x in swept.values)
    places = swept.values if is_numeric else [plain(str(value)) for value in swept.values]
    order = np.argsort(places) if is_numeric else range(len(places))
    for axis, metric in zip(axes, scores.DIGITS, strict=True):
        for index, (method, groups) in enumerate(series.items()):
            found = [scores.over_seeds(groups[n], metric) for n in order]
            means = [s.mean if s and math.isfinite(s.mean) else math.nan for s in found]
            bars = [(s and s.deviation) or 0 for s in found]
            style = {"marker": "o", "capsize": 3, "label": plain(method), **line_style(index)}
            axis.errorbar([places[n] for n in order], means, bars, **style)
        if is_numeric and 0 < 10 * min(swept.values) <= max(swept.values):
            axis.set_xscale("log")
        axis.set(xlabel=plain(swept.option), ylabel="PSNR (dB)" if metric == "psnr" else "ASSIM")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    return figure
