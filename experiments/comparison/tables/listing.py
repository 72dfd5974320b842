"""Every result row as CSV, Markdown and LaTeX, beside the paper's figures."""

from collections.abc import Iterator, Sequence
from statistics import fmean

from ... import markup
from ...markup import Text
from .. import paper, scores
from ..cells import Row
from ..scores import DIGITS, grouped

_HEADER = ("SR", "Method", "PSNR", "Paper", "Diff.", "ASSIM", "Paper", "Diff.", "Seconds")
_OWN_COLUMNS = (0, 1, 2, 5, 8)
_NOTE = (
    "Best in bold; means over seeds, with their standard deviation if there are several. "
    "A star flags a run that stopped unconverged."
)
_PAPER_NOTE = f"{paper.CREDIT} A question mark flags a printed cell that looks like a copying slip."
_CSV_FIELDS = (
    *("clip", "sample_rate", "seed", "method", "psnr", "assim", "ssim", "seconds", "iterations"),
    *("converged", "device", "version", "error"),
)
_CSV_DERIVED = (
    *("paper_psnr", "paper_assim", "paper_suspect", "psnr_difference", "assim_difference"),
    *("clip_origin", "per_channel", "noise", "mask", "set", "outliers", "peak"),
)


def as_csv(rows: Sequence[Row]) -> str:
    """One line for each cell and seed."""

    def line(row: Row) -> list[object]:
        cell = paper.printed(row)
        return [
            *(row.get(name, "") for name in _CSV_FIELDS),
            *(cell or ("", "", "")),
            *(row[name] - getattr(cell, name) if cell and name in row else "" for name in DIGITS),
            paper.origin(row),
            row.get("per_channel", False),
            row.get("noise", 0),
            row.get("mask", "pixels"),
            scores.changes(row),
            row.get("outliers", 0),
            row.get("peak", ""),
        ]

    return markup.as_csv([(*_CSV_FIELDS, *_CSV_DERIVED), *map(line, rows)])


def as_markdown(rows: Sequence[Row], level: int = 2) -> str:
    note, header, tables = _laid_out(rows)
    parts = [markup.markdown_escape(note)]
    for title, lines in tables:
        parts += [f"{'#' * level} {markup.markdown_escape(title)}", markup.markdown(header, lines)]
    return "\n\n".join(parts) + "\n"


def as_latex(rows: Sequence[Row]) -> str:
    note, header, tables = _laid_out(rows)
    return "".join(
        markup.latex_table(f"{title}. {note}", [markup.latex_tabular(header, lines, left=2)])
        for title, lines in tables
    )


def _laid_out(rows: Sequence[Row]) -> tuple[str, list[str], list[tuple[str, list[list[Text]]]]]:
    """The note, the header and the tables. The paper has columns if it has a figure for a row."""
    beside = any(map(paper.printed, rows))
    columns = range(len(_HEADER)) if beside else _OWN_COLUMNS
    tables = [
        (_title(of_clip[0]), [[line[n] for n in columns] for line in _lines(of_clip)])
        for of_clip in grouped(rows, scores.by_clip).values()
    ]
    return f"{_NOTE} {_PAPER_NOTE}" if beside else _NOTE, [_HEADER[n] for n in columns], tables


def _title(row: Row) -> str:
    remarks = [paper.origin(row)] * (row["clip"] in paper.CLIPS) + scores.damage(row)
    remarks += [f"a cube of {row['shape'][0]} bands"] * ("cube" in row) + scores.peak(row)
    return row["clip"] + f" ({'; '.join(remarks)})" * bool(remarks)


def _lines(of_clip: Sequence[Row]) -> Iterator[list[Text]]:
    for of_rate in grouped(of_clip, scores.by_rate).values():
        columns = grouped(of_rate, scores.label).values()
        best = {
            metric: max(
                (score.mean for seeds in columns if (score := scores.over_seeds(seeds, metric))),
                default=None,
            )
            for metric in DIGITS
        }
        yield from (_line(seeds, best) for seeds in columns)


def _line(seeds: Sequence[Row], best: dict[str, float | None]) -> list[Text]:
    line = [Text(f"{seeds[0]['sample_rate']:g}"), Text(scores.label(seeds[0]))]
    cell = paper.printed(seeds[0])
    for metric, digits in DIGITS.items():
        if (score := scores.over_seeds(seeds, metric)) is None:
            return [*line, Text("failed"), *[Text("")] * 6]
        line.append(Text(score.shown(digits), score.mean == best[metric]))
        if cell is None:
            line += [Text("")] * 2
            continue
        value = getattr(cell, metric)
        line.append(Text(f"{value:.{digits}f}" + "?" * bool(cell.suspect)))
        line.append(Text(f"{score.mean - value:+.{digits}f}"))
    star = "" if all(row["converged"] for row in seeds) else "*"
    return [*line, Text(f"{fmean(row['seconds'] for row in seeds):.1f}{star}")]
