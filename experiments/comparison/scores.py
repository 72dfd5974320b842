"""Naming result rows, grouping them, and taking their means over seeds."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from operator import itemgetter
from statistics import fmean
from typing import NamedTuple, TypeVar

from . import masks
from .cells import Row

DIGITS = {"psnr": 2, "assim": 4}
# The first two are the paper's model inside our warm start, and not the paper's methods.
_OURS = ("qt-rnns1", "qt-rnns2", "smooth", "qt-nonlocal")

Key = TypeVar("Key", bound=Hashable)


class Score(NamedTuple):
    mean: float
    deviation: float | None  #: the sample standard deviation; None for one seed

    @classmethod
    def of(cls, values: Sequence[float]) -> "Score":
        mean = fmean(values)
        if len(values) < 2 or not math.isfinite(mean):
            return cls(mean, None)
        return cls(mean, math.sqrt(sum((x - mean) ** 2 for x in values) / (len(values) - 1)))

    def shown(self, digits: int) -> str:
        spread = "" if self.deviation is None else f" ± {self.deviation:.{digits}f}"
        return f"{self.mean:.{digits}f}{spread}"


def over_seeds(rows: Sequence[Row], metric: str) -> Score | None:
    """None if any of them failed."""
    return None if any("error" in row for row in rows) else Score.of([r[metric] for r in rows])


def method_label(method: str, preset: bool = False) -> str:
    return method + " (ours)" * (method in _OURS and not preset)


def label(row: Row) -> str:
    """The row's column: its method, and what the command line changed in it."""
    name = method_label(row["method"], "preset" in row.get("set", {}))
    return ", ".join(filter(None, [name, changes(row)]))


def changes(row: Row) -> str:
    return ", ".join(f"{option}={value}" for option, value in row.get("set", {}).items())


def damage(row: Row) -> list[str]:
    """How the row's damage departs from the paper's."""
    remarks = [f"mask: {row['mask']}"] if "mask" in row else []
    remarks += ["a mask for each channel"] * row.get("per_channel", False)
    remarks += [f"{100 * row['outliers']:g} % outliers"] if "outliers" in row else []
    return remarks + ([f"noise {row['noise']:g}"] if "noise" in row else [])


def peak(row: Row) -> list[str]:
    """State the row's peak, unless it is the usual 255. Rows from before 0.5.0 do not have it."""
    return [f"peak {row['peak']:g}"] if row.get("peak", 255) != 255 else []


def asked_rate(row: Row) -> float | None:
    """None for a mask from a file, whose rate is measured and may differ from clip to clip."""
    return row["sample_rate"] if row.get("mask", "pixels") in masks.KINDS else None


def grouped(rows: Iterable[Row], key: Callable[[Row], Key]) -> dict[Key, list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[key(row)].append(row)
    return dict(groups)


by_clip, by_rate, by_seed = map(itemgetter, ("clip", "sample_rate", "seed"))
