"""Making a figure, and saving it for a screen and for a paper."""

import shutil
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from .. import scores
from ..cells import Row

_DOTS_PER_INCH = 100


def new_figure(
    label: str, rows: int, columns: int, width: float, height: float, **shared: bool
) -> tuple[Figure, np.ndarray]:
    figure = Figure((max(columns * width, 7), rows * height + 0.5), layout="constrained")
    figure.set_label(label)
    FigureCanvasAgg(figure)  # one renderer for the layout and the PNG, which then measure text once
    return figure, figure.subplots(rows, columns, squeeze=False, **shared).ravel()  # type: ignore[call-overload]


def save(figure: Figure, folder: Path, name: str, subject: str) -> None:
    figure.suptitle(plain(f"{subject}: {figure.get_label()}"))
    # Left to itself, Matplotlib would lay the figure out and draw it twice for each file.
    figure.set_dpi(_DOTS_PER_INCH)
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    figure.set_layout_engine(None)
    figure.savefig(folder / f"{name}.png", dpi=_DOTS_PER_INCH)
    with matplotlib.rc_context({"pdf.fonttype": 42}):  # publishers refuse Type 3 fonts
        figure.savefig(folder / f"{name}.pdf")


def copy(folder: Path, name: str, other_name: str) -> None:
    for suffix in ("png", "pdf"):
        shutil.copyfile(folder / f"{name}.{suffix}", folder / f"{other_name}.{suffix}")


def legend_of(row: Row) -> str:
    return plain(scores.label(row))


def plain(text: str) -> str:
    """Matplotlib would set what lies between dollars as mathematics."""
    return text.replace("$", r"\$")


def line_style(index: int) -> dict[str, str]:
    return {"color": f"C{index % 10}", "linestyle": "-" if index < 10 else "--"}
