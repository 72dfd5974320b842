"""Y4M or NUT to standard output, frame by frame."""

import errno
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import IO

from .. import nut
from ..frames import Frame, Properties
from ..reading.pipes import PIPE
from .encoding import write_container, y4m_header
from .target import Target

FORMATS = ("y4m", "nut")


@dataclass(frozen=True)
class StandardOutput(Target):
    @classmethod
    def like(cls, properties: Properties, chosen: str | None) -> "StandardOutput":
        """In the ``chosen`` format; or else NUT if that is what comes in, and Y4M otherwise."""
        if chosen not in (None, *FORMATS):
            raise ValueError(f"--pipe-format must be y4m or nut, got {chosen!r}")
        if sys.stdout.isatty():
            raise ValueError("standard output is a terminal: pipe it on, or name a file with -o")
        comes_as_nut = properties.pipe and not properties.y4m_header
        return cls(Path(PIPE), "." + (chosen or ("nut" if comes_as_nut else "y4m")))

    def write(
        self, frames: Iterable[Frame], count: int | None, properties: Properties, white: float
    ) -> None:
        rest = (frame.with_channels(properties.channels, white) for frame in frames)
        first, file = next(rest), _Flushed(sys.stdout.buffer, properties, self.suffix == ".y4m")
        frames = file.while_open(chain([first], rest))
        write_container(file, self.suffix, first, frames, count, properties, white)
        file.finish()


class _Flushed:
    """A file that cannot seek and holds nothing back. It also mends the header of a Y4M."""

    def __init__(self, file: IO[bytes], properties: Properties, is_y4m: bool) -> None:
        self._file, self._properties, self._is_y4m = file, properties, is_y4m
        self._head = b""
        self._error: OSError | None = None

    def write(self, data: bytes) -> int:
        written = len(data)
        if self._is_y4m and not self._head:
            header, _, rest = bytes(data).partition(b"\n")
            data = y4m_header(header, self._properties) + rest
        if len(self._head) < nut.HEAD_BYTES:
            self._head += data
        self._send(data)
        return written

    def while_open(self, frames: Iterable[Frame]) -> Iterator[Frame]:
        for frame in frames:
            self._check()
            yield frame

    def finish(self) -> None:
        if not self._is_y4m:  # without an index, FFmpeg ends a NUT as if it had been cut
            self._send(nut.headers_in(self._head))
        self._check()

    def _send(self, data: bytes) -> None:
        try:
            # Unbuffered, as under `python -u`, a write may take only a part.
            rest = memoryview(data)
            while rest and self._error is None:
                rest = rest[self._file.write(rest) :]
                self._file.flush()
        except OSError as error:  # raised through FFmpeg, it would come out as another
            # Windows says "invalid argument" of a pipe whose reader has gone.
            is_closed = error.errno == errno.EINVAL
            self._error = BrokenPipeError(errno.EPIPE, "Broken pipe") if is_closed else error

    def _check(self) -> None:
        if isinstance(self._error, BrokenPipeError):
            raise self._error
        if self._error is not None:
            raise OSError(f"cannot write standard output: {self._error.strerror}")
