"""Result rows as CSV, Markdown and LaTeX, beside the paper's figures."""

import csv
import io
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from statistics import fmean
from typing import NamedTuple

from . import paper
from .cells import Row

_DIGITS = {"psnr": 2, "assim": 4}
_HEADER = ("SR", "Method", "PSNR", "Paper", "Diff.", "ASSIM", "Paper", "Diff.", "Seconds")
_OWN_COLUMNS = (0, 1, 2, 5, 8)
_NOTE = "Best in bold; means over seeds. A star flags a run that stopped unconverged."
_PAPER_NOTE = f"{paper.CREDIT} A question mark flags a printed cell that looks like a copying slip."


class _Text(NamedTuple):
    text: str
    bold: bool = False


def as_csv(rows: Sequence[Row]) -> str:
    """One line for each cell and seed."""
    own = (
        "clip",
        "sample_rate",
        "seed",
        "method",
        "psnr",
        "assim",
        "ssim",
        "seconds",
        "iterations",
        "converged",
        "device",
        "version",
        "error",
    )
    beside = ("paper_psnr", "paper_assim", "paper_suspect", "psnr_difference", "assim_difference")
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow([*own, *beside, "clip_origin", "per_channel", "noise"])
    for row in rows:
        cell = paper.printed(row)
        gaps = [row[name] - getattr(cell, name) if cell and name in row else "" for name in _DIGITS]
        values = [
            *(row.get(name, "") for name in own),
            *(cell or ("", "", "")),
            *gaps,
            paper.origin(row),
            row.get("per_channel", False),
            row.get("noise", 0),
        ]
        writer.writerow(map(_csv_value, values))
    return buffer.getvalue()


def as_markdown(rows: Sequence[Row], level: int = 2) -> str:
    note, columns = _layout(rows)
    parts = [_markdown_escape(note)]
    for title, lines in _tables(rows):
        body = [[_shown(line[n], _markdown_escape, "**{}**") for n in columns] for line in lines]
        table = markdown_table([_HEADER[n] for n in columns], body)
        parts += [f"{'#' * level} {_markdown_escape(title)}", table]
    return "\n\n".join(parts) + "\n"


def as_latex(rows: Sequence[Row]) -> str:
    parts, (note, columns) = [], _layout(rows)
    for title, lines in _tables(rows):
        body = [
            [_shown(line[n], _latex_escape, r"\textbf{{{}}}") for n in columns] for line in lines
        ]
        parts += [
            r"\begin{table}\centering\footnotesize",
            rf"\caption{{{_latex_escape(f'{title}. {note}')}}}",
            rf"\begin{{tabular}}{{ll{'r' * (len(columns) - 2)}}}\hline",
            " & ".join(_HEADER[n] for n in columns) + r" \\ \hline",
            *(" & ".join(line) + r" \\" for line in body),
            r"\hline\end{tabular}\end{table}",
        ]
    return "\n".join(parts) + "\n"


def _layout(rows: Sequence[Row]) -> tuple[str, Sequence[int]]:
    """The footnote and the columns: the paper's only if it has a figure for some row."""
    if any(map(paper.printed, rows)):
        return f"{_NOTE} {_PAPER_NOTE}", range(len(_HEADER))
    return _NOTE, _OWN_COLUMNS


def markdown_table(header: Sequence[str], body: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(line)} |" for line in (header, ["---"] * len(header), *body))


def _grouped(rows: Iterable[Row], field: str) -> Iterable[list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[row[field]].append(row)
    return groups.values()


def _tables(rows: Sequence[Row]) -> Iterator[tuple[str, list[list[_Text]]]]:
    for of_clip in _grouped(rows, "clip"):
        lines = []
        for of_rate in _grouped(of_clip, "sample_rate"):
            means = [_mean_over_seeds(seeds) for seeds in _grouped(of_rate, "method")]
            best = {n: max((row[n] for row in means if n in row), default=None) for n in _DIGITS}
            lines += [_line(row, best) for row in means]
        first = of_clip[0]
        remarks = [paper.origin(first)] * (first["clip"] in paper.CLIPS)
        remarks += ["a mask for each channel"] * first.get("per_channel", False)
        remarks += [f"noise {first['noise']:g}"] if "noise" in first else []
        yield first["clip"] + f" ({'; '.join(remarks)})" * bool(remarks), lines


def _mean_over_seeds(seeds: list[Row]) -> Row:
    if failed := [row for row in seeds if "error" in row]:
        return failed[0]
    means = {name: fmean(row[name] for row in seeds) for name in (*_DIGITS, "seconds")}
    return seeds[0] | means | {"converged": all(row["converged"] for row in seeds)}


def _line(row: Row, best: Row) -> list[_Text]:
    line = [_Text(f"{row['sample_rate']:g}"), _Text(row["method"])]
    if "error" in row:
        return [*line, _Text("failed"), *[_Text("")] * 6]
    cell = paper.printed(row)
    for name, digits in _DIGITS.items():
        line.append(_Text(f"{row[name]:.{digits}f}", row[name] == best[name]))
        if cell is None:
            line += [_Text("")] * 2
            continue
        value = getattr(cell, name)
        line.append(_Text(f"{value:.{digits}f}" + "?" * bool(cell.suspect)))
        line.append(_Text(f"{row[name] - value:+.{digits}f}"))
    return [*line, _Text(f"{row['seconds']:.1f}" + "*" * (not row["converged"]))]


def _shown(cell: _Text, escape: Callable[[str], str], bold: str) -> str:
    return (bold if cell.bold else "{}").format(escape(cell.text))


def _csv_value(value: object) -> object:
    """A spreadsheet would run text that starts like a formula."""
    if isinstance(value, str):
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
    return round(value, 4) if isinstance(value, float) else value


def _markdown_escape(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&~$#!])", r"\\\1", " ".join(text.split()))


def _latex_escape(text: str) -> str:
    named = {
        "\\": "textbackslash",
        "~": "textasciitilde",
        "^": "textasciicircum",
        "<": "textless",
        ">": "textgreater",
        "|": "textbar",
    }
    return re.sub(
        r"[\\~^<>|&%$#_{}]",
        lambda found: f"\\{named[found[0]]}{{}}" if found[0] in named else f"\\{found[0]}",
        " ".join(text.split()),
    )
