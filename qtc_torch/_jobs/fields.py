"""The pictures that a file's frames hold: each frame, or for interlaced video each of its fields.

The top fields make one ordinary video and the bottom fields another. Each is restored on its own,
so no motion or chroma passes between them.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._io.frames import Frame
from .._io.marks import DamagedClip

Clip = Iterable[tuple[Frame, np.ndarray]]

WHOLE = (slice(None),)
INTERLACED = (slice(0, None, 2), slice(1, None, 2))


@dataclass(frozen=True, eq=False)
class Picture:
    frame: Frame
    mask: np.ndarray  #: what is observed of the whole frame
    rows: slice
    as_in_0_1: bool

    @cached_property
    def rgb(self) -> np.ndarray:
        """The whole frame, as the solver is to see it."""
        samples = self.frame.samples
        if samples and self.as_in_0_1:
            return replace(samples, interlaced=False).to_rgb()
        if samples is None or self.mask.all():
            return self.frame.pixels
        return samples.without_bleeding(missing_pixels(self.mask)).to_rgb()

    @property
    def pixels(self) -> Tensor:
        return torch.from_numpy(self.rgb[self.rows])

    @property
    def observed(self) -> Tensor:
        return torch.from_numpy(self.mask[self.rows])


@dataclass(frozen=True)
class Pictures:
    """Those ``rows`` of every frame. ``as_in_0_1`` reads them as that release did."""

    clip: Clip
    rows: slice
    as_in_0_1: bool = False

    def __iter__(self) -> Iterator[Picture]:
        return (Picture(frame, mask, self.rows, self.as_in_0_1) for frame, mask in self.clip)


def fields_of(clip: DamagedClip) -> tuple[slice, ...]:
    interlaced = clip.source.properties.top_field_first is not None and clip.first.size[0] >= 4
    return INTERLACED if interlaced else WHOLE


def missing_pixels(observed: np.ndarray) -> np.ndarray:
    """``(H, W)``: True where any channel is missing."""
    return ~observed[..., 0] if observed.shape[-1] == 1 else ~np.asarray(observed.all(-1))
