"""Scores as the text of a table, with the best of a line in bold and the second underlined."""

import math
from collections.abc import Sequence

from ...markup import Text
from .. import scores
from ..cases import Row
from ..metrics import Metric
from ..scores import Score

_SIGNIFICANT_DIGITS = 4  # of the least value of a user's metric
_MOST_DECIMALS = 10  # that a table prints


def decimals(metric: Metric, rows: Sequence[Row]) -> int:
    if metric.decimals is not None:
        return metric.decimals
    sizes = [abs(value) for row in rows if (value := row.get(metric.key)) and math.isfinite(value)]
    leading = math.floor(math.log10(min(sizes, default=1)))
    return min(max(_SIGNIFICANT_DIGITS - 1 - leading, 0), _MOST_DECIMALS)


def ranked(
    line: Sequence[Score | str], metric: Metric, places: int, second: bool = False
) -> list[Text]:
    """Scores that are printed alike are ranked alike."""
    values = [
        metric.direction * round(score.mean, places) if isinstance(score, Score) else math.nan
        for score in line
    ]
    order = sorted({v for v in values if metric.direction and not math.isnan(v)}, reverse=True)
    return [
        Text(
            score.shown(places) if isinstance(score, Score) else score,
            bold=value in order[:1],
            underlined=second and value in order[1:2],
        )
        for score, value in zip(line, values, strict=True)
    ]


def lines_by_clip(rows: Sequence[Row]) -> list[tuple[str, list[Row], int]]:
    """Give each clip's name, rows and count of clips, and the same for the mean of several."""
    clips = scores.grouped(rows, scores.by_clip)
    lines = [(name, own, 1) for name, own in clips.items()]
    return lines + [("Mean", list(rows), len(clips))] * (len(clips) > 1)


def scores_of_line(
    rows: Sequence[Row], columns: Sequence[str], metric: Metric, clips: int
) -> list[Score | str]:
    of_column = scores.grouped(rows, scores.label)
    return [scores.over_seeds(of_column.get(name, []), metric.key, clips) for name in columns]


def protocol_remarks(rows: Sequence[Row]) -> list[str]:
    """Say, for a caption, which peaks and how many seeds lie behind these rows."""
    clips = scores.grouped(rows, scores.by_clip)
    remarks = [f"{peak} for {name}" for name, own in clips.items() for peak in scores.peak(own[0])]
    places = scores.grouped(
        rows, lambda row: (row["clip"], row["sample_rate"], scores.damage(row), scores.label(row))
    )
    counts = sorted(set(map(len, places.values())))
    seeds = str(counts[0]) if len(counts) == 1 else f"{counts[0]} to {counts[-1]}"
    return remarks + [f"mean ± standard deviation over {seeds} seeds"] * (counts[-1] > 1)
