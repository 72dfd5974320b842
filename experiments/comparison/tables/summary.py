"""Clips by methods, as a paper prints them: one table for each sample rate and measure."""

from collections.abc import Iterator, Sequence
from statistics import fmean
from typing import NamedTuple

from ... import markup
from ...markup import Text
from .. import scores
from ..cells import Row
from ..scores import DIGITS, Score, grouped

_LATEX_WIDTH = 70  # characters that fit across a page; a wider table is set in several parts


class _Line(NamedTuple):
    clip: str
    cells: list[Score | None]  #: None where a seed failed

    def is_best(self, score: Score | None) -> bool:
        return score is not None and score.mean == max(s.mean for s in self.cells if s)


class _Table(NamedTuple):
    metric: str
    rate: float | None  #: None for a mask from a file, which sets the rate
    caption: str
    methods: list[str]
    lines: list[_Line]

    def texts(self) -> list[list[Text]]:
        def text(line: _Line, score: Score | None) -> Text:
            return Text(
                score.shown(DIGITS[self.metric]) if score else "failed", line.is_best(score)
            )

        return [[Text(line.clip), *(text(line, s) for s in line.cells)] for line in self.lines]


def as_markdown(rows: Sequence[Row]) -> str:
    return "\n".join(
        f"{markup.markdown_escape(table.caption)}\n\n"
        f"{markup.markdown(['Clip', *table.methods], table.texts())}\n"
        for table in _tables(rows)
    )


def as_latex(rows: Sequence[Row]) -> str:
    return "".join(markup.latex_table(table.caption, _tabulars(table)) for table in _tables(rows))


def as_csv(rows: Sequence[Row]) -> str:
    tables = list(_tables(rows))
    columns = [name for method in tables[0].methods for name in (method, f"{method} std")]
    lines: list[list[object]] = [["metric", "sample_rate", "clip", *columns, "best"]]
    for table in tables:
        for line in table.lines:
            values = [value for score in line.cells for value in score or ("failed", None)]
            best = (m for m, s in zip(table.methods, line.cells, strict=True) if line.is_best(s))
            lines.append([table.metric, table.rate, line.clip, *values, "; ".join(best)])
    return markup.as_csv(lines)


def _tables(rows: Sequence[Row]) -> Iterator[_Table]:
    seeds = len(grouped(rows, scores.by_seed))
    for rate, of_rate in grouped(rows, scores.asked_rate).items():
        columns, clips = grouped(of_rate, scores.label), grouped(of_rate, scores.by_clip)
        for metric in DIGITS:
            lines = [
                _Line(clip, [_score(column, metric, [clip]) for column in columns.values()])
                for clip in clips
            ]
            if len(clips) > 1:
                means = [_score(column, metric, list(clips)) for column in columns.values()]
                lines.append(_Line("Mean", means))
            remarks = ["PSNR (dB)" if metric == "psnr" else metric.upper()]
            remarks += [f"sample rate {rate:g}"] if rate else []
            remarks += scores.damage(of_rate[0])
            remarks += [f"{p} for {c}" for c, own in clips.items() for p in scores.peak(own[0])]
            remarks += [f"mean ± standard deviation over {seeds} seeds"] * (seeds > 1)
            yield _Table(metric, rate, f"{', '.join(remarks)}. Best in bold.", list(columns), lines)


def _score(column: Sequence[Row], metric: str, clips: Sequence[str]) -> Score | None:
    """Over seeds, of the mean over ``clips``."""
    rows = [row for row in column if row["clip"] in clips]
    if any("error" in row for row in rows):
        return None
    seeds = grouped(rows, scores.by_seed).values()
    return Score.of([fmean(row[metric] for row in of_seed) for of_seed in seeds])


def _tabulars(table: _Table) -> Iterator[str]:
    header, lines = ["Clip", *table.methods], table.texts()
    widest = max(len(text) for text in (*header, *(cell.text for line in lines for cell in line)))
    together = max(_LATEX_WIDTH // (widest + 2), 1)
    for first in range(1, len(header), together):
        part = slice(first, first + together)
        body = [[line[0], *line[part]] for line in lines]
        yield markup.latex_tabular([header[0], *header[part]], body, left=1)
