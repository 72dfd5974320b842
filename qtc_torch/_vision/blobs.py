"""The connected parts of a mask, and measurements of each, on the device."""

import torch
from torch import Tensor

from .._base.devices import on_gpu
from .morphology import true_indices
from .tracking import unravelled

_ROUNDS = 8  # each at least halves the pieces of a blob, and usually joins them all
_FIXED_POINT = 2.0**16  # sums of integers do not depend on the order in which a GPU adds


class Blobs:
    """The 8-connected parts of each frame of a ``(T, 1, H, W)`` mask.

    Labels spread through a list of the marked pixels alone, so the cost follows their number.
    """

    def __init__(self, mask: Tensor) -> None:
        self.shape, self.pixels = mask.shape, true_indices(mask)
        self.places = unravelled(self.pixels, mask[:, 0].shape)
        own = torch.arange(len(self.pixels), device=mask.device)
        first, second = own.repeat(4), self._forward_neighbours(own)
        roots = own
        for _ in range(_ROUNDS):
            a, b = roots.take(first), roots.take(second)
            if not on_gpu(mask) and torch.equal(a, b):
                break
            roots = roots.scatter_reduce(0, a.maximum(b), a.minimum(b), "amin")
            for _ in range(4):
                roots = roots.take(roots)
        is_root = roots == own
        self.count = int(is_root.sum())
        self.labels = (is_root.cumsum(0) - 1).take(roots)
        self.areas = own.new_zeros(self.count).scatter_add_(0, self.labels, torch.ones_like(own))

    def at_pixels(self, image: Tensor) -> Tensor:
        return image.take(self.pixels)

    def mean(self, values: Tensor) -> Tensor:
        """Of ``(…, P)`` values at the marked pixels, for each blob."""
        sums = self.areas.new_zeros(*values.shape[:-1], self.count)
        sums.scatter_add_(-1, self.labels.expand_as(values), (values * _FIXED_POINT).long())
        return sums.to(values.dtype) / self.areas / _FIXED_POINT

    def greatest(self, values: Tensor) -> Tensor:
        found, labels = values.new_zeros(*values.shape[:-1], self.count), self.labels
        return found.scatter_reduce_(
            -1, labels.expand_as(values), values, "amax", include_self=False
        )

    def nearest_to(self, points: Tensor) -> Tensor:
        """``(N, 2)``: the row and column of each blob's pixel that is nearest to its ``(2, N)``."""
        places = torch.stack(self.places[1:])
        distances = (places - points[:, self.labels]).square().sum(0).mul(4).long()
        order = torch.arange(len(distances), device=points.device)
        return places[:, -self.greatest(-(distances * len(order) + order)) % len(order)].T

    def painted(self, values: Tensor, elsewhere: float) -> Tensor:
        """An image with each blob's value on its pixels."""
        image = values.new_full(self.shape, elsewhere)
        image.view(-1).index_copy_(0, self.pixels, values.take(self.labels))
        return image

    def _forward_neighbours(self, own: Tensor) -> Tensor:
        """For four directions in turn, each pixel's marked neighbour, or else itself."""
        height, width = self.shape[-2:]
        _, row, column = self.places
        found = []
        for down, across in ((0, 1), (1, -1), (1, 0), (1, 1)):
            wanted = self.pixels + (down * width + across)
            slot = torch.searchsorted(self.pixels, wanted).clamp(max=max(len(own) - 1, 0))
            inside = (row + down < height) & (column + across >= 0) & (column + across < width)
            found.append(torch.where(inside & (self.pixels.take(slot) == wanted), slot, own))
        return torch.cat(found)
