"""Making a figure, and saving it for a screen and for a paper."""

from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from . import scores
from .cells import Row


def new_figure(
    label: str, rows: int, columns: int, width: float, height: float, **shared: bool
) -> tuple[Figure, np.ndarray]:
    figure = Figure((max(columns * width, 7), rows * height + 0.5), layout="constrained")
    figure.set_label(label)
    return figure, figure.subplots(rows, columns, squeeze=False, **shared).ravel()  # type: ignore[call-overload]


def save(figure: Figure, folder: Path, name: str, subject: str) -> None:
    figure.suptitle(plain(f"{subject}: {figure.get_label()}"))
    figure.savefig(folder / f"{name}.png", dpi=100)
    with matplotlib.rc_context({"pdf.fonttype": 42}):  # publishers refuse Type 3 fonts
        figure.savefig(folder / f"{name}.pdf")


def legend_of(row: Row) -> str:
    return plain(scores.label(row))


def plain(text: str) -> str:
    """Matplotlib would set what lies between dollars as mathematics."""
    return text.replace("$", r"\$")


def line_style(index: int) -> dict[str, str]:
    return {"color": f"C{index % 10}", "linestyle": "-" if index < 10 else "--"}
