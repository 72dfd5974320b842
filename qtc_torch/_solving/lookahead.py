"""Reading a stream by overlapping spans, holding no more of it than they need."""

from collections import deque
from collections.abc import Iterable
from typing import Generic, TypeVar

T = TypeVar("T")


class Lookahead(Generic[T]):
    def __init__(self, items: Iterable[T]) -> None:
        self._items, self._first = iter(items), 0
        self._held: deque[T] = deque()

    def release(self, before: int) -> None:
        """Forget, or skip, everything before this index."""
        while self._first < before:
            self._held.popleft() if self._held else next(self._items)
            self._first += 1

    def read(self, span: range) -> list[T]:
        assert span.start >= self._first, "that part of the stream was released"
        while self._first + len(self._held) < span.stop:
            self._held.append(next(self._items))
        return [self._held[index - self._first] for index in span]
