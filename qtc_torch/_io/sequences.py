"""Numbered frames, as FFmpeg and scanners name them: ``reel1_%07d.tif``."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

_MOST_NAMED = 8  # runs of numbers in a message


class Pattern(NamedTuple):
    folder: Path
    prefix: str
    digits: int
    suffix: str

    @classmethod
    def of(cls, path: Path, single: bool = False) -> "Pattern | None":
        """None for a plain name, which one that exists always is.

        A bare ``%d`` may also be the start of a word, as in ``50%done.png``. It is if a digit
        comes before it, or if the name is for a ``single`` picture.
        """
        parts = re.fullmatch(r"([^%]*)%(?:0([0-9]{1,2}))?d([^%]*)", path.name)
        if not parts or path.exists():
            return None
        prefix, digits, suffix = parts.groups()
        if not digits and suffix[:1].isalpha() and (single or prefix[-1:].isdigit()):
            return None
        return cls(path.parent, prefix, int(digits or 1), suffix)

    def __str__(self) -> str:
        return f"{self.prefix}%{f'0{self.digits}' * (self.digits > 1)}d{self.suffix}"

    def name(self, number: int) -> str:
        return f"{self.prefix}{number:0{self.digits}d}{self.suffix}"

    def files(self) -> dict[int, Path]:
        """Those that exist, by number and in order."""
        form = re.compile(f"{re.escape(self.prefix)}([0-9]+){re.escape(self.suffix)}")
        names = (path.name for path in self.folder.iterdir()) if self.folder.is_dir() else ()
        numbers = (
            int(m[1]) for n in names if (m := form.fullmatch(n)) and self.name(int(m[1])) == n
        )
        return {number: self.folder / self.name(number) for number in sorted(numbers)}


class Numbered(NamedTuple):
    """Files whose names differ in one number."""

    pattern: Pattern
    files: dict[int, Path]


def sequences_among(paths: Iterable[Path]) -> list[Numbered]:
    """Those of two files or more. The frame's number is the one that varies most."""
    alike = defaultdict(list)
    for path in paths:
        parts = re.split(r"([0-9]+)", path.stem)
        alike[path.parent, tuple(parts[::2]), path.suffix.lower()].append((parts, path))
    found = []
    for members in alike.values():
        slots = range(len(members[0][0]) - 2, 0, -2)
        if not slots:
            continue
        slot = max(slots, key=lambda slot: len({parts[slot] for parts, _ in members}))
        families = defaultdict(list)
        for parts, path in members:
            families["".join(parts[:slot]), "".join(parts[slot + 1 :])].append((parts[slot], path))
        for (prefix, rest), family in families.items():
            digits, first = min(len(number) for number, _ in family), family[0][1]
            files = dict(sorted((int(number), path) for number, path in family))
            found.append(
                Numbered(Pattern(first.parent, prefix, digits, rest + first.suffix), files)
            )
    return [sequence for sequence in found if len(sequence.files) > 1]


def last_number(path: Path) -> int | None:
    numbers = re.findall(r"[0-9]+", path.stem)
    return int(numbers[-1]) if numbers else None


def runs_of(numbers: Iterable[int]) -> list[range]:
    """
    >>> named(runs_of([2, 4, 5, 6]))
    '2, 4-6'
    """
    groups = groupby(enumerate(sorted(numbers)), lambda pair: pair[1] - pair[0])
    runs = ([number for _, number in group] for _, group in groups)
    return [range(run[0], run[-1] + 1) for run in runs]


def named(runs: Sequence[range]) -> str:
    texts = (f"{run[0]}" + f"-{run[-1]}" * (run[-1] > run[0]) for run in runs[:_MOST_NAMED])
    return ", ".join(texts) + ", …" * (len(runs) > _MOST_NAMED)
