"""Training examples, held as bytes, and the pool that batches are drawn from."""

from collections import deque
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .dice import Dice

_INPUT_STEP = 1 / 40  # of a feature, for each level of the byte that stores it
_WEIGHT_STEP = 1 / 20  # the same for a pixel's weight
_UNSEEN = 1e3  # stands for the loss of a frame that has not been tried


class Examples(NamedTuple):
    """The frames of one shot. A signed weight holds the truth as well: above 0 is damage."""

    inputs: Tensor  #: ``(T, H, W, C)``
    weights: Tensor  #: ``(T, H, W, outputs)``

    @classmethod
    def of(cls, inputs: Tensor, truth: Tensor, weights: Tensor) -> "Examples":
        """From three ``(T, C, H, W)``."""
        signed = torch.where(truth, weights, -weights)
        return cls(_to_bytes(inputs, _INPUT_STEP), _to_bytes(signed, _WEIGHT_STEP))

    def on(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """The inputs and signed weights as ``(T, C, H, W)`` floats."""
        inputs, weights = (part.to(device).permute(0, 3, 1, 2).float() for part in self)
        return inputs.mul_(_INPUT_STEP), weights.mul_(_WEIGHT_STEP)


class Pool:
    """The newest shots. Frames on which the network did badly are drawn more often."""

    def __init__(self, shots: int, crop: tuple[int, int], mirrored: bool) -> None:
        self.shots: deque[Examples] = deque(maxlen=shots)
        self.losses: deque[np.ndarray] = deque(maxlen=shots)
        self.crop, self.mirrored = crop, mirrored

    def add(self, shot: Examples) -> None:
        self.shots.append(shot)
        self.losses.append(np.full(len(shot.inputs), _UNSEEN))

    def draw(self, count: int, dice: Dice) -> tuple[Examples, np.ndarray]:
        """A batch of crops, and the shot and frame of each."""
        losses = np.stack(self.losses)
        seen = losses[losses < _UNSEEN]
        usual = seen.mean() if seen.size else 1.0
        logits = np.sqrt(losses.clip(0.1 * usual, 6 * usual)).ravel()
        chosen = dice.generator.choice(logits.size, count, p=logits / logits.sum())
        places = np.stack(np.unravel_index(chosen, losses.shape), 1)
        crops = [self._cropped(self.shots[shot], frame, dice) for shot, frame in places]
        return Examples(*map(torch.stack, zip(*crops, strict=True))), places

    def record(self, places: np.ndarray, losses: list[float]) -> None:
        for (shot, frame), loss in zip(places, losses, strict=True):
            self.losses[shot][frame] = loss

    def _cropped(self, shot: Examples, frame: int, dice: Dice) -> list[Tensor]:
        top, left = (
            dice.whole(0, max(side - wanted, 0))
            for side, wanted in zip(shot.inputs.shape[1:3], self.crop, strict=True)
        )
        flips = [axis for axis in (0, 1) if self.mirrored and dice.chance(0.5)]
        region = frame, slice(top, top + self.crop[0]), slice(left, left + self.crop[1])
        return [part[region].flip(flips) for part in shot]


def _to_bytes(values: Tensor, step: float) -> Tensor:
    return (values / step).round_().clamp_(-127, 127).char().permute(0, 2, 3, 1).contiguous()
