"""Telling whether a stored cell was solved by today's code, and saying what has changed if not."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import cache

import qtc_torch as qtc

from .cases import Row, case_key
from .cells import Cell, as_json, provenance
from .entries import ENTRIES, Entry
from .plugins import Plugin, is_named
from .store import Store

_LISTED_FILES = 3  # changed files that a message names before it only counts them


def reasons_to_solve_again(pending: Sequence[Cell], store: Store) -> Iterator[str]:
    """Say why cells are pending although the folder has a result for the same request."""
    earlier = defaultdict(list)
    for _, row in store.rows() if pending else ():
        earlier[case_key(row), row["method"]].append(row)
    reasons: Counter[str] = Counter()
    for cell in pending:
        candidates = reversed(earlier[case_key(cell.identity), cell.method])
        found = (_reason(row, cell, store) for row in candidates if _is_same_request(row, cell))
        if reason := next(filter(None, found), None):
            reasons[reason] += 1
    for reason, count in reasons.items():
        yield f"solving {count} {'cell' if count == 1 else 'cells'} again, since {reason}"


def _is_same_request(row: Row, cell: Cell) -> bool:
    """The options may differ too, where an edit or a release has changed a default."""
    pairs = (row["options"], cell.entry.options), (row.get("set", {}), cell.changes)
    return any(as_json(old, sort_keys=True) == as_json(new, sort_keys=True) for old, new in pairs)


def _reason(row: Row, cell: Cell, store: Store) -> str | None:
    today = cell.identity
    if row["version"] != today["version"]:
        return f"release {row['version']} solved what is stored, and this is {today['version']}"
    for field, sources in (("library", cell.entry.library), ("code", cell.entry.own_sources)):
        if sources and row.get(field) != today.get(field):
            whose = "the library's source" if field == "library" else f"the source of {cell.method}"
            stored = store.sources(row.get(field))
            return f"{whose} has changed" + _listing(sources.differing_from(stored or sources))
    return "the last attempt failed" if "error" in row and not store.finished(cell.key) else None


def _listing(files: Sequence[str]) -> str:
    more = f" and {len(files) - _LISTED_FILES} more" if len(files) > _LISTED_FILES else ""
    return f": {', '.join(files[:_LISTED_FILES])}{more}" if files else ""


class Ages:
    """Tells the stored rows that today's code would not reproduce."""

    def __init__(self) -> None:
        self._entry = cache(_entry_named)

    def remark(self, row: Row) -> str | None:
        """Give the words that mark such a row in a table, or None if it is up to date."""
        if row["version"] != qtc.__version__:
            return f"release {row['version']}"
        if (entry := self._entry(row["method"])) is None:
            return "source not found"
        is_current = all(row.get(field) == value for field, value in provenance(entry).items())
        return None if is_current else "older source"


def _entry_named(method: str) -> Entry | None:
    try:
        return Entry(Plugin.find(method), {}) if is_named(method) else ENTRIES.get(method)
    except ValueError:
        return None
