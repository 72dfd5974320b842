"""Naming result rows, grouping them, and taking their means over seeds."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from operator import itemgetter
from statistics import fmean
from typing import NamedTuple, TypeVar

from . import masks
from .cases import Row

Key = TypeVar("Key", bound=Hashable)

FAILED = "failed"
ABSENT = "–"


class Score(NamedTuple):
    mean: float
    deviation: float | None  #: the sample standard deviation; None for one seed

    @classmethod
    def of(cls, values: Sequence[float]) -> "Score":
        mean = sum(values) / len(values)
        if len(values) < 2 or not math.isfinite(mean):
            return cls(mean, None)
        return cls(mean, math.sqrt(sum((x - mean) ** 2 for x in values) / (len(values) - 1)))

    def shown(self, decimals: int) -> str:
        spread = "" if self.deviation is None else f" ± {self.deviation:.{decimals}f}"
        return f"{self.mean:.{decimals}f}{spread}"


def over_seeds(rows: Sequence[Row], field: str, clips: int = 1) -> Score | str:
    """Average a field over so many clips, and then over the seeds.

    Gives `FAILED` if any row or score failed, and `ABSENT` if a clip or a score is lacking.
    """
    if any("error" in row or row.get(field, 0) is None for row in rows):
        return FAILED
    of_clips = grouped(rows, by_clip).values()
    if len(of_clips) < clips or any(field not in row for row in rows):
        return ABSENT
    seeds = grouped(rows, by_seed).values()
    if any(len(of_seed) < clips for of_seed in seeds):  # then no seed covers all the clips alike
        return Score(fmean(fmean(row[field] for row in own) for own in of_clips), None)
    return Score.of([sum(row[field] for row in of_seed) / clips for of_seed in seeds])


def mean_of(score: Score | str) -> float:
    """Give a score's mean for a plot, which leaves a gap at NaN."""
    return score.mean if isinstance(score, Score) and math.isfinite(score.mean) else math.nan


def column_name(row: Row) -> str:
    """Name the row's column by its method, and by what the command line changed in it."""
    return ", ".join(filter(None, [row["method"], changes(row)]))


def method_label(row: Row) -> str:
    return str(row.get("label", row["method"]))


def label(row: Row) -> str:
    """Name the row's column as the user asked, and say if today's code did not solve it."""
    name = row.get("column") or column_name(row | {"method": method_label(row)})
    return f"{name} ({row['stale']})" if "stale" in row else name


def changes(row: Row) -> str:
    return ", ".join(f"{option}={value}" for option, value in row.get("set", {}).items())


def damage(row: Row) -> tuple[str, ...]:
    """Say how the row's damage departs from the paper's."""
    remarks = [f"mask: {row['mask']}"] if "mask" in row else []
    remarks += ["a mask for each channel"] * row.get("per_channel", False)
    remarks += [f"{100 * row['outliers']:g} % outliers"] if "outliers" in row else []
    remarks += [f"noise {row['noise']:g}"] if "noise" in row else []
    return tuple(remarks)


def peak(row: Row) -> list[str]:
    """State the row's peak, unless it is the usual 255. Rows from before 0.5.0 do not have it."""
    return [f"peak {row['peak']:g}"] if row.get("peak", 255) != 255 else []


def asked_rate(row: Row) -> float | None:
    """Give the sample rate, or None for a file's mask, whose rate may differ from clip to clip."""
    return row["sample_rate"] if row.get("mask", "pixels") in masks.KINDS else None


def grouped(rows: Iterable[Row], key: Callable[[Row], Key]) -> dict[Key, list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[key(row)].append(row)
    return dict(groups)


by_clip = itemgetter("clip")
by_rate = itemgetter("sample_rate")
by_seed = itemgetter("seed")
