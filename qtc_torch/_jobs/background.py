"""Decoding and encoding beside the solver. FFmpeg and torch both release the interpreter's lock."""

from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")

_AHEAD = 6  # frames; more would only take memory
_END: Any = object()


def prefetched(items: Iterable[T]) -> Iterator[T]:
    """The same items, made a little ahead in another thread. Its errors are raised here."""
    source = iter(items)
    with ThreadPoolExecutor(1) as pool:
        coming = deque(pool.submit(next, source, _END) for _ in range(_AHEAD))
        try:
            while (item := coming.popleft().result()) is not _END:
                coming.append(pool.submit(next, source, _END))
                yield item
        finally:
            pool.shutdown(cancel_futures=True)
