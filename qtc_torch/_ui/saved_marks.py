"""The marks file behind the page, which another tab or an editor may change too.

It holds all the page's state. The marks and what to find are the *document*, which the browser
edits whole. The rest is its `Place`, which only the server writes.
"""

import hashlib
import json
import threading
from pathlib import Path
from typing import Any

from .._io.drawing import Drawing
from .._io.marks_file import MOST_BYTES, checked_marks, least_format, load_marks
from .._io.writing.atomic import staged
from .place import Place


class SavedMarks:
    def __init__(self, path: Path, size: tuple[int, int], clip: str) -> None:
        self.path, self.size, self.clip, self._lock = path, size, clip, threading.RLock()
        self.load()  # a file that is not ours is never written over

    def load(self) -> tuple[Any, str]:
        """The document, and its revision."""
        document = {name: value for name, value in self._read().items() if name != "page"}
        document["format"] = least_format(document)
        return document, digest(document)

    def save(self, document: Any, revision: str) -> str:
        """``revision`` is the one that was edited. Gives the new one."""
        self.checked(document)
        with self._lock:
            if revision != self.load()[1]:
                raise ValueError(f"{self.path} was changed elsewhere: reload the page")
            self._write(document, self._read().get("page", {}))
            return self.load()[1]

    @property
    def place(self) -> Place:
        """Each clip has its own, as one file of marks may serve several."""
        try:
            return Place().changed(self._read().get("page", {}).get(self.clip, {}))
        except (ValueError, TypeError) as error:
            raise ValueError(f"{self.path}: page: {error}") from None

    def move(self, **changes: Any) -> None:
        """Change those fields of the `place`."""
        with self._lock:
            place = self.place.changed(changes).stored()
            self._write(self.load()[0], self._read().get("page", {}) | {self.clip: place})

    def checked(self, document: Any, path: Path | None = None) -> Drawing:
        drawing = checked_marks(document, path)
        drawing.check_size(*self.size)
        return drawing

    def _read(self) -> dict[str, Any]:
        empty = {"format": 1, "width": self.size[1], "height": self.size[0], "marks": []}
        whole = load_marks(self.path) if self.path.exists() else empty
        self.checked(whole, self.path)
        return whole

    def _write(self, document: dict[str, Any], places: dict[str, Any]) -> None:
        whole = {name: value for name, value in document.items() if name != "page"}
        whole |= {"page": places} if places else {}
        whole["format"] = least_format(whole)
        lines = ",\n".join(f" {json.dumps(mark)}" for mark in whole.pop("marks"))
        text = f'{json.dumps(whole)[:-1]}, "marks": [\n{lines}\n]}}\n'
        if len(text) > MOST_BYTES:
            raise ValueError(f"the marks are too large: the limit is {MOST_BYTES >> 20} MB")
        try:
            with staged(self.path) as temporary:
                temporary.write_text(text, encoding="utf-8")
        except OSError as error:
            raise OSError(
                f"cannot save {self.path}: {error.strerror}; choose another with --marks"
            ) from None


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
