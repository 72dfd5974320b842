"""Masks that solving a window gives beside its values, kept in the store as bits."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from .._base.stores import TensorStore


class WindowMasks:
    """One kind of mask, such as the pixels that were invented. An empty one is not stored."""

    def __init__(self, kind: str, store: TensorStore, size: tuple[int, ...]) -> None:
        self._kind, self._store, self._size = kind, store, size
        self._held: dict[int, np.ndarray | None] = {}

    def save(self, window: int, masks: Tensor) -> None:
        """Store a window's ``(T, H, W)``."""
        if masks.any():
            bits = np.packbits(masks.flatten(1).cpu().numpy(), 1)
            self._store.save(self._name(window), [torch.from_numpy(bits)])

    def at(self, places: Mapping[int, int]) -> list[np.ndarray]:
        """Give one frame's masks, from those of these windows that have any.

        ``places`` has the frame's place in each window.
        """
        self._held = {n: self._held[n] if n in self._held else self._loaded(n) for n in places}
        count = self._size[0] * self._size[1]
        return [
            np.unpackbits(bits[places[n]], count=count).view(bool).reshape(self._size)
            for n, bits in self._held.items()
            if bits is not None
        ]

    def _loaded(self, window: int) -> np.ndarray | None:
        name = self._name(window)
        return self._store.load(name)[0].numpy() if self._store.has(name) else None

    def _name(self, window: int) -> str:
        return f"{self._kind}-{window:06d}"
