"""The file of marks that ``qtc ui`` saves: reading and checking it.

It is a JSON object with ``format``, the picture's ``width`` and ``height``, a list of ``marks`` in
the order they were made, and perhaps what to find. Format 2 only adds to format 1, so that is read
as it stands. docs/ui.md has both.
"""

import json
from itertools import pairwise
from pathlib import Path
from typing import Any

from .boxes import Box
from .drawing import Drawing, Mark
from .paths import resolved

FORMAT = 2
MOST_BYTES = 8 * 2**20  #: the size of the largest marks file that is read
_MOST_MARKS = 20_000  # marks in one file
_LARGEST = 2**15  # pixels: the greatest width, height or size that a file may give
_MOST_WORK = 2 * 10**9  # pixels that drawing every stroke may visit: some seconds
_STROKES = ("brush", "eraser", "keep")  # the tools whose marks are points and a radius
_BOXES = ("rectangle", "overlay", "protect")  # the tools whose marks are a box
_FIELDS = {
    **dict.fromkeys(_STROKES, ("points", "radius")),
    **dict.fromkeys(_BOXES, ("box",)),
    "lost": (),
}
_MOVABLE = (*_STROKES, "rectangle", "protect")
_ADDED_IN_2 = ("polarity", "max_size", "page")


def least_format(document: dict[str, Any]) -> int:
    """A file that needs nothing of format 2 stays one that earlier releases read."""
    needs_2 = (
        any(name in document for name in _ADDED_IN_2)
        or isinstance(document.get("sensitivity"), dict)
        or any(m["tool"] == "protect" or "keys" in m or "runs" in m for m in document["marks"])
    )
    return 2 if needs_2 else 1


def read_marks(path: Path) -> Drawing:
    return checked_marks(parse_marks(marks_bytes(path), path), path)


def marks_bytes(path: Path) -> bytes:
    if not resolved(path).is_file():
        raise FileNotFoundError(f"{path}: no such marks file")
    if path.stat().st_size > MOST_BYTES:
        raise ValueError(
            f"{path} is too large for a marks file: the limit is {MOST_BYTES >> 20} MB"
        )
    return path.read_bytes()


def parse_marks(content: bytes, path: Path) -> Any:
    """Parse the file's JSON, in whichever Unicode encoding an editor saved it."""
    try:
        return json.loads(content)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not a marks file, as it is not JSON: {error}") from None


def checked_marks(document: Any, path: Path | None = None) -> Drawing:
    try:
        return _drawing(document, path)
    except ValueError as error:
        raise ValueError(f"{path or 'the marks'}: {error}") from None


def _drawing(document: Any, path: Path | None) -> Drawing:
    if not isinstance(document, dict) or "format" not in document:
        raise ValueError("this is not a marks file: it has no format")
    if document["format"] not in range(1, FORMAT + 1):
        raise ValueError(f"it has format {document['format']!r}; this release reads 1 to {FORMAT}")
    _check_fields(
        document, ("format", "width", "height", "marks"), ("find", "sensitivity", *_ADDED_IN_2)
    )
    width, height = (_whole(document[name], name, 1, _LARGEST) for name in ("width", "height"))
    listed, find = map(document.get, ("marks", "find"))
    if not isinstance(listed, list) or len(listed) > _MOST_MARKS:
        raise ValueError(f"marks must be a list of at most {_MOST_MARKS}")
    if find is not None and not (isinstance(find, list) and all(type(x) is str for x in find)):
        raise ValueError("find must be a list of kinds")
    if not isinstance(document.get("page", {}), dict):
        raise ValueError("page must be an object")
    marks = []
    for number, item in enumerate(listed, 1):
        try:
            marks.append(_mark(item, width, height))
        except ValueError as error:
            raise ValueError(f"mark {number}: {error}") from None
    work = sum(
        min(abs(a[0] - b[0]) + 2 * mark.radius, width)
        * min(abs(a[1] - b[1]) + 2 * mark.radius, height)
        for mark in marks
        for a, b in mark.segments()
    )
    if work > _MOST_WORK:
        raise ValueError("its strokes are too many and too large to draw: use rectangles")
    kinds = None if find is None else tuple(find)
    return Drawing(width, height, tuple(marks), kinds, _controls(document), path)


def _controls(document: dict[str, Any]) -> dict[str, Any]:
    controls: dict[str, Any] = {}
    if isinstance(given := document.get("sensitivity"), dict):
        controls["sensitivity"] = {k: _real(v, "sensitivity", 0.01, 100) for k, v in given.items()}
    elif given is not None:
        controls["sensitivity"] = _real(given, "sensitivity", 0.01, 100)
    if (given := document.get("polarity")) is not None:
        if given not in ("bright", "dark"):
            raise ValueError("polarity must be bright or dark")
        controls["polarity"] = given
    if (given := document.get("max_size")) is not None:
        controls["max_size"] = _whole(given, "max_size", 1, _LARGEST)
    return controls


def _mark(item: Any, width: int, height: int) -> Mark:
    tool = item.get("tool") if isinstance(item, dict) else None
    if not isinstance(tool, str) or tool not in _FIELDS:
        raise ValueError(f"its tool must be one of {', '.join(_FIELDS)}")
    if is_traced := tool == "keep" and "runs" in item:
        _check_fields(item, ("tool", "runs"), ("frames",))
    else:
        _check_fields(item, ("tool", *_FIELDS[tool]), ("frames", *["keys"] * (tool in _MOVABLE)))
    keys = _keys(item.get("keys", []))
    start, stop = _items(
        item.get("frames") or [0, None], 2, "frames must be [first, after the last]"
    )
    start = _whole(start, "its first frame", 0, 2**31)
    stop = None if stop is None else _whole(stop, "the end of its frames", start + 1, 2**31)
    if tool in _BOXES:
        x, y, across, down = _items(item["box"], 4, "box must be [x, y, width, height]")
        place = _whole(x, "x", 0, width - 1), _whole(y, "y", 0, height - 1)
        size = _whole(across, "width", 1, _LARGEST), _whole(down, "height", 1, _LARGEST)
        return Mark(tool, Box(*place, *size, start, stop), keys=keys)
    everywhere = Box(0, 0, width, height, start, stop)
    if tool == "lost":
        return Mark(tool, everywhere)
    if is_traced:
        return Mark(tool, everywhere, runs=_runs(item["runs"], width, height))
    if not isinstance(item["points"], list) or not item["points"]:
        raise ValueError("points must be a list of [x, y]")
    pairs = (_items(point, 2, "each point must be [x, y]") for point in item["points"])
    points = tuple(
        (_real(x, "x", -_LARGEST, _LARGEST), _real(y, "y", -_LARGEST, _LARGEST)) for x, y in pairs
    )
    return Mark(tool, everywhere, points, _real(item["radius"], "radius", 0.5, _LARGEST), keys=keys)


def _keys(listed: Any) -> tuple[tuple[int, int, int], ...]:
    keys = tuple(
        (
            _whole(frame, "a key's frame", 0, 2**31),
            _whole(x, "x", -_LARGEST, _LARGEST),
            _whole(y, "y", -_LARGEST, _LARGEST),
        )
        for frame, x, y in _triples(listed, "keys must be a list of [frame, right, down]")
    )
    if any(first[0] >= second[0] for first, second in pairwise(keys)):
        raise ValueError("its keys must be in the order of their frames, one to a frame")
    return keys


def _runs(listed: Any, width: int, height: int) -> tuple[tuple[int, int, int], ...]:
    expected = "runs must be a list of [y, first x, x after the last]"
    if not (triples := _triples(listed, expected)):
        raise ValueError(expected)
    return tuple(
        (_whole(y, "y", 0, height - 1), _whole(first, "x", 0, width), _whole(stop, "x", 0, width))
        for y, first, stop in triples
    )


def _triples(listed: Any, expected: str) -> list[list[Any]]:
    if not isinstance(listed, list):
        raise ValueError(expected)
    return [_items(one, 3, expected) for one in listed]


def _check_fields(item: dict[str, Any], needed: tuple[str, ...], optional: tuple[str, ...]) -> None:
    if absent := [name for name in needed if name not in item]:
        raise ValueError(f"{absent[0]} is missing")
    if unknown := sorted(item.keys() - {*needed, *optional}):
        raise ValueError(f"{unknown[0][:40]!r} is not one of {', '.join((*needed, *optional))}")


def _items(value: Any, count: int, expected: str) -> list[Any]:
    if not isinstance(value, list) or len(value) != count:
        raise ValueError(expected)
    return value


def _real(value: Any, name: str, least: float, most: float) -> float:
    if type(value) not in (int, float) or not least <= value <= most:
        raise ValueError(f"{name} must be a number from {least} to {most}, got {value!r:.40}")
    return float(value)


def _whole(value: Any, name: str, least: int, most: int) -> int:
    if _real(value, name, least, most) % 1:
        raise ValueError(f"{name} must be a whole number, got {value}")
    return int(value)
