"""What was found in one frame."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .kinds import label_of
from .marking import Marked
from .overlays.veils import Veil

VEILED = label_of("bands")
STRONG = 100  #: levels: what lettering or an impulse is taken to change
MARGIN_STEPS = 8  #: of a stored margin, to one logit


class Detection(NamedTuple):
    """What one frame holds. Each array is ``(H, W)``."""

    labels: np.ndarray  #: of `LABELS`, or 0
    margins: np.ndarray  #: eighths of a logit by which each found pixel passed its threshold
    changes: np.ndarray  #: the levels by which it differs from the frames around, up to 127
    veils: tuple[Veil, ...] = ()
    searched: bool = True  #: False if its shot is too short to tell dirt from the scene

    @classmethod
    def of(cls, planes: np.ndarray, searched: bool, veils: tuple[Veil, ...] = ()) -> "Detection":
        """Unpack the ``(3, H, W)`` bytes that `layered` gives."""
        return cls(planes[0].view(np.uint8), planes[1], planes[2], veils, searched)

    @classmethod
    def nothing(cls, size: Sequence[int], searched: bool = True) -> "Detection":
        return cls.of(np.zeros((3, *size), np.int8), searched)

    @property
    def missing(self) -> np.ndarray:
        """The pixels to fill. Those under a veil are only uncovered."""
        return (self.labels > 0) & (self.labels != VEILED) if self.veils else self.labels > 0

    def unveiled(self, pixels: np.ndarray, white: float) -> np.ndarray:
        """Copy the frame's ``(H, W, 3)`` pixels, with its translucent overlays undone."""
        result = np.array(pixels, order="C")
        for veil in self.veils:
            part, veiled = result[veil.region], self.labels[veil.region][..., None] == VEILED
            np.copyto(part, veil.undone(part, white), where=veiled)
        return result


def layered(marks: Mapping[str, Marked], changes: Tensor) -> Tensor:
    """Pack a `Detection`'s three arrays as channels. A later kind covers an earlier one."""
    labels, margins = torch.zeros_like(changes, dtype=torch.int8), torch.zeros_like(changes)
    for kind, (where, margin) in marks.items():
        labels.masked_fill_(where, label_of(kind))
        margins = margin.where(where, margins)
    measures = torch.cat([margins.mul_(MARGIN_STEPS), changes.abs()], 1).clamp_(-127, 127)
    return torch.cat([labels, measures.char()], 1)
