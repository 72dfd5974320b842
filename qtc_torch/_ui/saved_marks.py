"""The marks file behind the page, which another tab or an editor may change too.

It holds all the page's state. The marks and what to find are the *document*, which the browser
edits whole, together with the repairs accepted. The rest is its `Place`.
"""

import hashlib
import json
import threading
from pathlib import Path
from typing import Any, NamedTuple

from .._io.drawing import Drawing
from .._io.marks_file import MOST_BYTES, checked_marks, least_format, marks_bytes, parse_marks
from .._io.writing.atomic import staged
from .place import Place


class Snapshot(NamedTuple):
    """The file as it was at one moment."""

    document: Any
    revision: str  #: a digest of the document
    drawing: Drawing
    places: dict[str, Any]  #: by the name of their clip


class SavedMarks:
    def __init__(self, path: Path, size: tuple[int, int], clip: str) -> None:
        self.path, self.size, self.clip, self.lock = path, size, clip, threading.RLock()
        self._read: tuple[bytes | None, Snapshot] | None = None
        self._last_edit = ("", 0, "")  #: its tab, its turn, and the version that it made
        self.load()  # a file that is not ours is never written over

    def load(self) -> tuple[Any, str]:
        """Give the document, and its revision."""
        document, revision, *_ = self.snapshot()
        return document, revision

    def snapshot(self) -> Snapshot:
        """Read the file. It is parsed and checked again only if its bytes have changed."""
        with self.lock:
            content = marks_bytes(self.path) if self.path.exists() else None
            if self._read is None or self._read[0] != content:
                empty = {"format": 1, "width": self.size[1], "height": self.size[0], "marks": []}
                whole = empty if content is None else parse_marks(content, self.path)
                self._read = content, _snapshot(whole, self.checked(whole, self.path))
            return self._read[1]

    @property
    def version(self) -> str:
        """It changes with the document, and with the repairs that are accepted."""
        with self.lock:
            return digest([self.snapshot().revision, self.place.accepted])

    def edit(self, document: Any, accepted: list[str], version: str, tab: str, turn: int) -> str:
        """Save all that a tab has, and give the new version.

        A tab sends each edit at once, with a rising ``turn``, and does not wait for the answer to
        the last. So its ``version`` may be old, and an edit may arrive after a later one.
        """
        drawing = self.checked(document, self.path)
        with self.lock:
            last_tab, last_turn, last_version = self._last_edit
            goes_on = (tab, self.version) == (last_tab, last_version)
            if not goes_on and version != self.version:
                raise ValueError(f"{self.path} was changed elsewhere: reload the page")
            if not goes_on or turn > last_turn:
                self._write(document, drawing, self._places_with(accepted=accepted))
                self._last_edit = tab, turn, self.version
            return self.version

    def save(self, document: Any, revision: str) -> str:
        """``revision`` is the one that was edited. Gives the new one."""
        drawing = self.checked(document, self.path)
        with self.lock:
            if revision != self.load()[1]:
                raise ValueError(f"{self.path} was changed elsewhere: reload the page")
            self._write(document, drawing, self.snapshot().places)
            return self.load()[1]

    @property
    def place(self) -> Place:
        """Each clip has its own, as one file of marks may serve several."""
        try:
            return Place().changed(self.snapshot().places.get(self.clip, {}))
        except (ValueError, TypeError) as error:
            raise ValueError(f"{self.path}: page: {error}") from None

    def move(self, **changes: Any) -> None:
        """Change those fields of the `place`."""
        with self.lock:
            document, _, drawing, _ = self.snapshot()
            self._write(document, drawing, self._places_with(**changes))

    def checked(self, document: Any, path: Path | None = None) -> Drawing:
        drawing = checked_marks(document, path)
        drawing.check_size(*self.size)
        return drawing

    def _places_with(self, **changes: Any) -> dict[str, Any]:
        places = self.snapshot().places | {self.clip: self.place.changed(changes).stored()}
        return {clip: place for clip, place in places.items() if place}

    def _write(self, document: dict[str, Any], drawing: Drawing, places: dict[str, Any]) -> None:
        whole = {name: value for name, value in document.items() if name != "page"}
        whole |= {"page": places} if places else {}
        whole["format"] = least_format(whole)
        lines = ",\n".join(f" {json.dumps(mark)}" for mark in document["marks"])
        rest = {name: value for name, value in whole.items() if name != "marks"}
        text = f'{json.dumps(rest)[:-1]}, "marks": [\n{lines}\n]}}\n'
        if len(text) > MOST_BYTES:
            raise ValueError(f"the marks are too large: the limit is {MOST_BYTES >> 20} MB")
        try:
            with staged(self.path) as temporary:
                temporary.write_bytes(text.encode())
        except OSError as error:
            raise OSError(
                f"cannot save {self.path}: {error.strerror}; choose another with --marks"
            ) from None
        self._read = text.encode(), _snapshot(whole, drawing)


def _snapshot(whole: dict[str, Any], drawing: Drawing) -> Snapshot:
    document = {name: value for name, value in whole.items() if name != "page"}
    document["format"] = least_format(document)
    return Snapshot(document, digest(document), drawing, whole.get("page", {}))


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
