"""``--set`` and ``--sweep``: from the chosen entries to the columns of a comparison."""

import argparse
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from ..internals import flags
from .entries import Entry


class Setting(NamedTuple):
    method: str | None  #: None is every chosen one
    option: str
    values: tuple[Any, ...]

    def applies_to(self, method: str) -> bool:
        return self.method in (None, method)


class Column(NamedTuple):
    method: str
    entry: Entry
    changes: dict[str, Any]  #: what the command line changed in the entry


def setting(text: str) -> Setting:
    method, option, value = _split(text)
    return Setting(method, *_parsed(option, [value]))


def sweep(text: str) -> Setting:
    method, option, values = _split(text)
    return Setting(method, *_parsed(option, values.split(",")))


def columns(
    entries: Mapping[str, Entry], settings: Sequence[Setting], sweeps: Sequence[Setting]
) -> Iterator[Column]:
    """Each sweep varies one option at a time. An entry that none sweeps is one column."""
    for named in (one.method for one in (*settings, *sweeps)):
        if named is not None and named not in entries:
            raise ValueError(f"{named} is not among the chosen methods: {', '.join(entries)}")
    for method, entry in entries.items():
        # A setting that names the method outranks one for all.
        ranked = sorted(settings, key=lambda one: one.method is not None)
        fixed = {one.option: one.values[0] for one in ranked if one.applies_to(method)}
        seen = []
        swept = [{s.option: value} for s in sweeps if s.applies_to(method) for value in s.values]
        for changes in (fixed | one for one in swept or [{}]):
            if changes not in seen:
                seen.append(changes)
                yield Column(method, entry.changed(method, changes), changes)


def _split(text: str) -> tuple[str | None, str, str]:
    name, _, value = text.partition("=")
    method, _, option = name.strip().rpartition(".")
    if not option or not value.strip():
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE or METHOD.NAME=VALUE, got {text!r}")
    return method or None, option, value


def _parsed(option: str, values: Sequence[str]) -> tuple[str, tuple[Any, ...]]:
    pairs = [flags.setting(f"{option}={value}") for value in values]
    truths = {"true": True, "false": False}
    parsed = (truths.get(str(value).lower(), value) for _, value in pairs)
    return pairs[0][0], tuple(dict.fromkeys(parsed))
