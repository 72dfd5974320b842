"""The marks file behind the page, which another tab or an editor may change too."""

import hashlib
import json
import threading
from pathlib import Path
from typing import Any

from .._io.marks_file import FORMAT, MOST_BYTES, Drawing, checked_marks, load_marks
from .._io.writing.atomic import staged


class SavedMarks:
    def __init__(self, path: Path, size: tuple[int, int]) -> None:
        self.path, self.size, self._lock = path, size, threading.Lock()
        self.load()  # a file that is not ours is never written over

    def load(self) -> tuple[Any, str]:
        """The document, and its revision."""
        empty = {"format": FORMAT, "width": self.size[1], "height": self.size[0], "marks": []}
        document = load_marks(self.path) if self.path.exists() else empty
        self.checked(document, self.path)
        return document, hashlib.sha256(json.dumps(document).encode()).hexdigest()

    def save(self, document: Any, revision: str) -> str:
        """``revision`` is the one that was edited. Gives the new one."""
        self.checked(document)
        head = json.dumps({name: value for name, value in document.items() if name != "marks"})
        lines = ",\n".join(f" {json.dumps(mark)}" for mark in document["marks"])
        text = f'{head[:-1]}, "marks": [\n{lines}\n]}}\n'
        if len(text) > MOST_BYTES:
            raise ValueError(f"the marks are too large: the limit is {MOST_BYTES >> 20} MB")
        with self._lock:
            if revision != self.load()[1]:
                raise ValueError(f"{self.path} was changed elsewhere: reload the page")
            try:
                with staged(self.path) as temporary:
                    temporary.write_text(text, encoding="utf-8")
            except OSError as error:
                raise OSError(
                    f"cannot save {self.path}: {error.strerror}; choose another with --marks"
                ) from None
            return self.load()[1]

    def checked(self, document: Any, path: Path | None = None) -> Drawing:
        drawing = checked_marks(document, path)
        drawing.check_size(*self.size)
        return drawing
