"""One clip in the page: its frames, its marks, its previews and its job."""

import io
import os
import shlex
import subprocess
import threading
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from .._base.devices import resolve_device
from .._finding.search import KINDS, LABELS
from .._io.frames import quantised
from .._io.reading.seeking import Seeker
from .._io.reading.source import open_source
from .._io.writing.formats import MUXERS
from .._jobs.preview import Previewer
from .._jobs.restoring import clean_file, restore_file
from .running import Runner
from .saved_marks import SavedMarks

_READING = ("size", "pixel_format", "variable", "axes", "allow_truncated")


class Session:
    def __init__(
        self,
        input: str,
        output: str | None,
        marks: Path | None,
        overwrite: bool,
        keywords: dict[str, Any],
    ) -> None:
        """``keywords`` are for `restore_file`."""
        self.input, self.keywords, self.overwrite = input, keywords, overwrite
        source = open_source(
            input, **{name: keywords[name] for name in _READING if name in keywords}, repairing=True
        )
        self.seeker, self.white = Seeker(source), source.white()
        # A glob has no name of its own, and goes by its folder's.
        home = source.path if source.path.exists() else source.reader.files[0].parent
        home = home if home.name not in ("", "..") else home.resolve()
        self.marks = SavedMarks(
            marks or home.with_name(f"{home.name}.marks.json"), self.seeker.first.size
        )
        keeps_its_kind = (
            home.is_dir()
            or self.seeker.length == 1
            or source.properties.array
            or home.suffix.lower() in MUXERS
        )
        suffix = "" if home.is_dir() else home.suffix if keeps_its_kind else ".mkv"
        self.output = Path(output or home.with_name(f"{home.stem}-restored{suffix}"))
        self.previewer = Previewer(self.seeker, resolve_device(keywords.get("device", "auto")))
        self.runner, self._previewing = Runner(), threading.Lock()

    def describe(self) -> dict[str, Any]:
        (height, width), (document, revision) = self.seeker.first.size, self.marks.load()
        return {
            "name": self.input,
            "width": width,
            "height": height,
            "length": self.seeker.length,
            "aspect": float(self.seeker.source.properties.pixel_aspect or 1),
            "kinds": KINDS,
            "labels": LABELS,
            "output": self.output.name,
            "overwrite": self.overwrite,
            "document": document,
            "revision": revision,
        }

    def frame(self, number: int) -> bytes:
        return self._jpeg(self.seeker[number].pixels)

    def found(self, number: int, document: Any) -> bytes:
        """A grey PNG whose levels are labels."""
        with self._previewing:
            labels = self.previewer.found(number, self.marks.checked(document))
        return _encoded(labels, "PNG", compress_level=1)

    def repaired(self, number: int, document: Any) -> bytes:
        with self._previewing:
            return self._jpeg(self.previewer.repaired(number, self.marks.checked(document)))

    def run(self, name: str, overwrite: bool) -> None:
        document, _ = self.marks.load()
        if not (document["marks"] or document.get("find")):
            raise ValueError("nothing is marked: paint the damage, or turn on finding")
        job = clean_file if document.get("find") else partial(restore_file, method="qt-nonlocal")
        output = self._output(name)
        self.runner.start(
            partial(
                job, self.input, output, marks=self.marks.path, overwrite=overwrite, **self.keywords
            )
        )

    def command(self, name: str, overwrite: bool) -> str:
        """What `run` does, for this system's shell."""
        finds = self.marks.load()[0].get("find")
        words = ["qtc", "clean" if finds else "restore", _as_operand(self.input)]
        words += ["-o", _as_operand(self._output(name)), "--marks", _as_operand(self.marks.path)]
        words += [] if finds else ["--method", "qt-nonlocal"]
        flags = self.keywords | {
            "overwrite": overwrite,
            "no_sound": not self.keywords.get("sound", True),
            "sound": None,
        }
        for keyword, value in flags.items():
            flag = "--" + keyword.replace("_", "-")
            if value is True:
                words.append(flag)
            elif (
                value is not None and value is not False and (keyword, value) != ("device", "auto")
            ):
                words.append(f"{flag}={'x'.join(map(str, value)) if keyword == 'size' else value}")
        return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)

    def _output(self, name: str) -> Path:
        if not name.strip() or name in (".", "..") or Path(name).name != name or "\0" in name:
            raise ValueError("the output must be a plain file name; qtc ui -o chooses its folder")
        return self.output.with_name(name)

    def _jpeg(self, pixels: np.ndarray) -> bytes:
        if pixels.dtype.kind == "f":
            pixels = np.clip(np.nan_to_num(pixels), 0, self.white)
        return _encoded(quantised(pixels, 8, self.white), "JPEG", quality=94, subsampling=0)


def _as_operand(path: str | Path) -> str:
    """So that a name which starts with a dash is not taken for a flag."""
    return f".{os.sep}{path}" if str(path).startswith("-") else str(path)


def _encoded(pixels: np.ndarray, kind: str, **settings: Any) -> bytes:
    buffer = io.BytesIO()
    Image.fromarray(np.ascontiguousarray(pixels)).save(buffer, kind, **settings)
    return buffer.getvalue()
