"""Where a piece waits once it is solved."""

from typing import Protocol

from torch import Tensor


class TensorStore(Protocol):
    def has(self, name: str) -> bool: ...

    def save(self, name: str, values: list[Tensor]) -> None: ...

    def load(self, name: str) -> list[Tensor]: ...

    def discard(self, name: str) -> None: ...


class MemoryStore:
    def __init__(self) -> None:
        self._values: dict[str, list[Tensor]] = {}

    def has(self, name: str) -> bool:
        return name in self._values

    def save(self, name: str, values: list[Tensor]) -> None:
        self._values[name] = [part.cpu() for part in values]

    def load(self, name: str) -> list[Tensor]:
        return self._values[name]

    def discard(self, name: str) -> None:
        self._values.pop(name, None)
