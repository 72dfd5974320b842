"""Cutting patches out of a flattened video, and adding them back."""

import math

import torch
from torch import Tensor

_FIXED_POINT = 2.0**24


class Patches:
    """Boxes of ``depth`` frames and ``side`` pixels, each named by the flat index of its corner."""

    def __init__(self, shape: tuple[int, int, int], depth: int, side: int, like: Tensor) -> None:
        self.shape, self.depth, self.side = shape, depth, side
        _, height, width = shape
        steps = torch.arange(side, device=like.device)
        layers = torch.arange(depth, device=like.device)[:, None, None]
        self.offsets = ((layers * height + steps[:, None]) * width + steps).flatten()
        self.taper = torch.sin((steps.to(like.dtype) + 0.5) * (math.pi / side)).sqrt()
        self.window = (self.taper[:, None] * self.taper).flatten().repeat(depth)
        # Groups handled at once: what fits a CPU's cache, or enough to keep a GPU busy.
        self.batch = (128 if like.device.type == "cpu" else 1024) // depth

    def boxes(self, plane: Tensor, corners: Tensor, margin: int = 0) -> Tensor:
        """``(*corners.shape, depth, side + margin, side + margin)`` from a flat channel."""
        _, height, width = self.shape
        side = self.side + margin
        count = len(plane) - (self.depth - 1) * height * width - (side - 1) * (width + 1)
        every = plane.as_strided((count, self.depth, side, side), (1, height * width, width, 1))
        return every.index_select(0, corners.flatten()).unflatten(0, corners.shape)

    def cut(self, plane: Tensor, corners: Tensor) -> Tensor:
        return self.boxes(plane, corners).flatten(-3)

    def cover(self, corners: Tensor) -> Tensor:
        """The flat sum of the windows of these patches."""
        counts = torch.zeros(math.prod(self.shape), dtype=torch.long, device=corners.device)
        counts.scatter_add_(0, corners.flatten(), torch.ones_like(corners).flatten())
        cover = counts.view(self.shape).to(self.taper.dtype)
        for _ in range(2):
            spread = torch.zeros_like(cover)
            for shift, weight in enumerate(self.taper.unbind()):
                spread[..., shift:].addcmul_(cover[..., : cover.shape[-1] - shift], weight)
            cover = spread.mT
        # No corner lies in the last frames, so nothing wraps round.
        return torch.stack([cover.roll(t, 0) for t in range(self.depth)]).sum(0).flatten()


class Canvas:
    """Sums patches into ``(C, N)`` planes, with the same result on every run.

    A GPU adds in no fixed order, so there the sum is kept in integers, where order is immaterial.
    """

    def __init__(self, patches: Patches, like: Tensor, *, fixed_point: bool) -> None:
        self.patches, self.dtype, self.fixed_point = patches, like.dtype, fixed_point
        dtype = torch.long if fixed_point else like.dtype
        # Two lanes, because the CPU runs one scatter on one thread.
        self.sums = like.new_zeros((len(like), 2, like.shape[1]), dtype=dtype)

    def add(self, corners: Tensor, channels: list[Tensor]) -> None:
        pixels = (corners[..., None] + self.patches.offsets).view(2, -1)
        for lanes, values in zip(self.sums, channels, strict=True):
            values = values.mul_(self.patches.window).reshape(2, -1)
            lanes.scatter_add_(
                1, pixels, (values * _FIXED_POINT).long() if self.fixed_point else values
            )

    def total(self) -> Tensor:
        return self.sums.sum(1).to(self.dtype) / (_FIXED_POINT if self.fixed_point else 1)
