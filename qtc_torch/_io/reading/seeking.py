"""Any frame of a source on demand, numbered as a reading from the start would number it."""

import threading
from bisect import bisect_right
from collections.abc import Iterator
from functools import cached_property
from itertools import islice

from ..frames import Frame, Index
from ..source import Source

_HELD_PIXELS = 48 * 1920 * 1080  # recent frames, for stepping back and for previews
_FEWEST_HELD = 20  # recent frames that are kept, however large they are
_CHECKED = 6  # frames whose times must match the index before it is trusted


class Seeker:
    def __init__(self, source: Source) -> None:
        self.source, self.first = source, next(iter(source))
        self._index = _checked_index(source)
        self.length = self._index.length if self._index else sum(1 for _ in source)
        self._most = max(_HELD_PIXELS // (self.first.size[0] * self.first.size[1]), _FEWEST_HELD)
        self._held: dict[int, Frame] = {}
        self._stream: Iterator[Frame] = iter(source)
        self._place = -1  # in the index, of where the stream began
        self._next, self._lock = 0, threading.Lock()

    @cached_property
    def white(self) -> float:
        return self.source.white()

    def __getitem__(self, number: int) -> Frame:
        with self._lock:
            return self._read(number)

    def _read(self, number: int) -> Frame:
        if not 0 <= number < self.length:
            raise ValueError(f"there is no frame {number}: the last is {self.length - 1}")
        if number not in self._held:
            self._start_near(number)
        while number not in self._held:
            frame = next(self._stream, None)
            if frame is None and not self._index:
                self.length = self._next
                return self._read(number)
            if frame is None or not self._is_next(frame):
                self._start_at(self._place - 1)
                continue
            self._held[self._next], self._next = frame, self._next + 1
            if len(self._held) > self._most:
                del self._held[max(self._held, key=lambda held: abs(held - number))]
        return self._held[number]

    def _is_next(self, frame: Frame) -> bool:
        """After a start that is no true key, frames are withheld, and the rest may be off."""
        number_of = self._index.number_of if self._index and self._place >= 0 else None
        return number_of is None or number_of(frame) == self._next

    def _start_near(self, number: int) -> None:
        place = bisect_right(self._index.starts, number) - 1 if self._index else -1
        start = self._index.starts[place] if self._index and place >= 0 else 0
        if not start <= self._next <= number:
            self._start_at(place)

    def _start_at(self, place: int) -> None:
        """At −1, from the beginning. If even that has failed, the index is wrong, and goes."""
        if place < -1:
            self._index = None
        self._next = self._index.starts[place] if self._index and place >= 0 else 0
        self._place = place if self._next else -1
        self._stream = (
            self._index.frames_from(place) if self._index and self._next else iter(self.source)
        )


def _checked_index(source: Source) -> Index | None:
    """None if the first frames show that the packets are not one to a frame."""
    timeline, index = source.properties.container, source.reader.seeking
    if timeline is None or index is None:
        return index
    times = [frame.time for frame in islice(source, _CHECKED)]
    return index if times == [int(t) * timeline.tick for t in timeline.times[:_CHECKED]] else None
