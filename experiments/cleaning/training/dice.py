"""The random draws that generated scenes and damage are made of. All follow from one seed."""

import math
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

T = TypeVar("T")


class Dice:
    def __init__(self, *seed: int) -> None:
        self.generator = np.random.default_rng(seed)

    def chance(self, probability: float) -> bool:
        return self.generator.random() < probability

    def between(self, low: float, high: float) -> float:
        return low + (high - low) * self.generator.random()

    def scale(self, low: float, high: float) -> float:
        """Each doubling between the two is equally likely."""
        return math.exp(self.between(math.log(low), math.log(high)))

    def whole(self, low: int, high: int) -> int:
        """Both ends included."""
        return int(self.generator.integers(low, high + 1))

    def pick(self, choices: Sequence[T]) -> T:
        return choices[self.whole(0, len(choices) - 1)]

    def sign(self) -> int:
        return self.pick((-1, 1))

    def normal(self, *shape: int) -> Tensor:
        return torch.from_numpy(self.generator.standard_normal(shape, np.float32))

    def uniform(self, *shape: int) -> Tensor:
        return torch.from_numpy(self.generator.random(shape, np.float32))

    def field(self, count: int, channels: int, size: Sequence[int], cell: float) -> Tensor:
        """``(count, channels, H, W)`` of smooth noise, with bumps about ``cell`` pixels wide."""
        knots = self.normal(count, channels, *(int(side / cell) + 2 for side in size))
        return interpolate(knots, tuple(size), mode="bicubic" if count == 1 else "bilinear")

    def drifting_field(self, count: int, channels: int, size: Sequence[int], cell: float) -> Tensor:
        """A `field` that changes from frame to frame, slowly or at once."""
        phase = torch.arange(count).view(-1, 1, 1, 1) * self.scale(0.1, 1.5)
        first, second, third = self.field(3, channels, size, cell)
        return first * phase.cos() + second * phase.sin() + 0.5 * third * (2.3 * phase).sin()

    def colour(self, saturation: float) -> Tensor:
        """``(3, 1, 1)``, from 0 to 1."""
        return (self.between(0, 1) + saturation * self.normal(3, 1, 1)).clamp(0, 1)
