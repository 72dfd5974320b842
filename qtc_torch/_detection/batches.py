"""Taking frames through detection in batches: singly on a CPU, and many at once on a GPU.

The records of detection are named tuples. Each tensor in one, and each list, has an entry for
every frame of a batch. Any other value holds for all the frames.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, groupby
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from .._base.parallel import Workers

T = TypeVar("T")
U = TypeVar("U")


class Schedule(NamedTuple):
    """How the frames of a stream are grouped, and which threads work on the groups."""

    batch: int = 1  #: the most frames in a batch
    workers: Workers = Workers()

    def batches(self, items: Iterable[T], number: Callable[[T], int]) -> Iterator[list[T]]:
        """Group frames by their numbers, so that a resumed search forms the same batches."""
        if self.batch == 1:
            return ([item] for item in items)
        return (list(run) for _, run in groupby(items, lambda item: number(item) // self.batch))

    def map(
        self,
        function: Callable[[list[T]], Iterable[U]],
        items: Iterable[T],
        number: Callable[[T], int],
    ) -> Iterator[U]:
        """Apply a function that takes a batch of frames, and gives a result for each."""
        return chain.from_iterable(self.workers.map(function, self.batches(items, number)))


def join(records: Sequence[T]) -> T:
    """Join records of the same type into one batch. A single one is not copied."""
    first: Any = records[0]
    if len(records) == 1:
        return records[0]
    parts: Any = records
    if isinstance(first, Tensor):
        first = torch.cat(parts)
    elif isinstance(first, list):
        first = list(chain(*parts))
    elif hasattr(first, "_make"):
        first = first._make(map(join, zip(*parts, strict=True)))
    return first


def split(batch: T, count: int) -> list[T]:
    """Split a batch of ``count`` frames into a record for each."""
    whole: Any = batch
    parts: list[Any] = [whole] * count
    if isinstance(whole, Tensor | list):
        parts = [whole[index : index + 1] for index in range(count)]
    elif hasattr(whole, "_make"):
        parts = list(map(whole._make, zip(*(split(part, count) for part in whole), strict=True)))
    return parts


def per_frame(values: Sequence[float], like: Tensor) -> Tensor:
    """Put a number for each frame on a tensor's device, in a shape that broadcasts with it."""
    return torch.tensor(values, device="cpu").to(like.device).view(-1, *[1] * (like.ndim - 1))
