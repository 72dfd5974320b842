"""The paper's kinds of figure, for one clip and mask."""

import math
from collections.abc import Callable, Collection
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.ndimage import uniform_filter
from torch.nn.functional import pad
from torchvision.transforms.v2.functional import resized_crop
from torchvision.utils import draw_bounding_boxes

import qtc_torch as qtc

from ...internals import quantised
from ..cells import Cell, Row
from . import curves
from .canvas import copy, legend_of, new_figure, save

Results = list[tuple[Row, np.ndarray]]


def draw_all(
    folder: Path,
    stem: str,
    stems_of_clip: Collection[str],
    cell: Cell,
    results: Results,
    claim: Callable[[str], bool],
) -> None:
    """Draw each figure whose name ``claim`` grants to this rank."""
    white, rows = cell.white, [row for row, _ in results]
    truth = quantised(cell.clip.video, 8, white)
    results = [(row, quantised(video, 8, white)) for row, video in results]
    drawers: dict[str, Callable[[], Figure]] = {
        "sheet": lambda: _sheet(truth, quantised(cell.as_stored(cell.damaged), 8, white), results),
        "pixel": lambda: _pixel_over_time(truth, cell.observed, results),
        "convergence": lambda: curves.convergence(rows),
    }
    if traced := [row for row in rows if "trace" in row]:
        drawers["objective"] = lambda: curves.objective_and_residuals(traced)
    # This one is of the clip alone, so one drawing serves all its masks.
    if claim(f"sparsity of {cell.clip.name}"):
        save(_sparsity(truth), folder, f"{stem}_sparsity", cell.clip.name)
        for other in set(stems_of_clip) - {stem}:
            copy(folder, f"{stem}_sparsity", f"{other}_sparsity")
    subject = f"{cell.clip.name}, sample rate {cell.sample_rate:g}"
    for kind, draw in drawers.items():
        if claim(name := f"{stem}_{kind}"):
            save(draw(), folder, name, subject)


def _sheet(truth: np.ndarray, damaged: np.ndarray, results: Results) -> Figure:
    frame = max(len(truth) - 3, 0)
    panels = [("original", truth), ("observed", damaged)]
    panels += [(f"{legend_of(row)}\n{row['psnr']:.2f} dB", video) for row, video in results]
    height, width = truth.shape[1:3]
    side = max(min(height, width) // 5, 1)
    detail = uniform_filter(
        np.hypot(*np.gradient(np.pad(truth[frame].mean(-1), 1, "edge")))[1:-1, 1:-1], side
    )
    # The busiest square that the inset, in the lower right corner, does not hide.
    allowed = detail[side // 2 :, side // 2 :][: height - 3 * side + 1, : width - side + 1]
    top, left = map(int, np.unravel_index(allowed.argmax(), allowed.shape))
    boxes = torch.tensor(
        [
            [left, top, left + side, top + side],
            [width - 2 * side, height - 2 * side, width - 1, height - 1],
        ]
    )
    rows = math.ceil(len(panels) / 5)
    figure, axes = new_figure(
        f"frame {frame}, inset ×2",
        rows,
        math.ceil(len(panels) / rows),
        3.2,
        3.2 * height / width + 0.5,
    )
    for axis in axes:
        axis.axis("off")
    for axis, (title, video) in zip(axes, panels, strict=False):
        image = torch.tensor(video[frame]).movedim(-1, 0)
        image[:, -2 * side :, -2 * side :] = resized_crop(
            image, top, left, side, side, [2 * side] * 2
        )
        axis.imshow(draw_bounding_boxes(image, boxes, colors=["red", "lime"]).movedim(0, -1))
        axis.set_title(title, fontsize=11)
    return figure


def _pixel_over_time(truth: np.ndarray, observed: np.ndarray, results: Results) -> Figure:
    spread = truth.std(0).mean(-1)
    lively = spread.argsort(None)[int(0.9 * (spread.size - 1))]
    y, x = np.unravel_index(lively, spread.shape)
    rows = math.ceil(len(results) / 4)
    label = f"R, G and B at row {y}, column {x}\n(dashed: original; dots: observed)"
    figure, axes = new_figure(
        label, rows, math.ceil(len(results) / rows), 3.4, 2.6, sharex=True, sharey=True
    )
    seen = np.broadcast_to(observed[:, y, x].reshape(len(truth), -1), (len(truth), 3))
    for axis, (row, video) in zip(axes, results, strict=False):
        for channel, colour in enumerate(("tab:red", "tab:green", "tab:blue")):
            axis.plot(truth[:, y, x, channel], "--", color=colour, linewidth=0.8)
            axis.plot(video[:, y, x, channel], color=colour)
            known = np.flatnonzero(seen[:, channel])
            axis.plot(known, truth[known, y, x, channel], "o", color=colour, markersize=4)
        axis.set_title(legend_of(row), fontsize=11)
        axis.locator_params("x", integer=True)
    for axis in axes[len(results) :]:
        axis.axis("off")
    figure.supxlabel("frame")
    figure.supylabel("level")
    return figure


def _sparsity(truth: np.ndarray) -> Figure:
    pure = pad(torch.from_numpy(truth / 255), (1, 0))
    figure, (sizes, picture) = new_figure("sparsity under the QTDCT", 1, 2, 5, 3.6)
    spectrum = qtc.linalg.modulus(qtc.linalg.qtdct(pure)).clamp(min=1e-6)
    for label, moduli in (("pixels", qtc.linalg.modulus(pure)), ("QTDCT", spectrum)):
        ordered = moduli.flatten().sort(descending=True).values[:: max(moduli.numel() // 20000, 1)]
        sizes.semilogy(np.linspace(0, 100, len(ordered)), ordered, label=label)
    sizes.set(xlabel="entries, largest first (%)", ylabel="modulus")
    sizes.legend()
    figure.colorbar(picture.imshow(spectrum[0].log10(), cmap="magma"), label="log10 modulus")
    picture.set(
        title="first frontal slice", xlabel="horizontal frequency", ylabel="vertical frequency"
    )
    return figure
