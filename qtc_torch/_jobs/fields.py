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
from .._vision.regions import Region

Clip = Iterable[tuple[Frame, np.ndarray]]

_GRID = 16  # holds whole chroma samples of both fields, and the reach of their interpolation
_LARGEST_PART = 0.4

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

    def rgb_near(self, region: Region) -> np.ndarray:
        """`rgb`, right inside ``region`` only. Converting the rest can take longer than solving."""
        samples, size = self.frame.samples, self.frame.size
        rows, columns = wide = tuple(
            slice(
                max(span.start - _GRID, 0) // _GRID * _GRID,
                min((span.stop // _GRID + 2) * _GRID, side),
            )
            for span, side in zip(region, size, strict=True)
        )
        share = (rows.stop - rows.start) * (columns.stop - columns.start) / (size[0] * size[1])
        if samples is None or not self._converts_in_parts or share > _LARGEST_PART:
            return self.rgb
        pixels = np.zeros((*size, 3), self.frame.dtype)
        part = samples.cropped(rows, columns).without_bleeding(missing_pixels(self.mask[wide]))
        pixels[wide] = part.to_rgb()
        return pixels

    def pixels_near(self, region: Region) -> Tensor:
        step = self.rows.step or 1
        rows = slice(region[0].start * step, region[0].stop * step)
        return torch.from_numpy(self.rgb_near((rows, region[1]))[self.rows])

    def thinned(self, step: int) -> Tensor:
        """Every ``step``-th row and column, with rough colours."""
        samples, (height, width) = self.frame.samples, self.frame.size
        if step == 1 or samples is None or not self._converts_in_parts:
            return self.pixels[::step, ::step]
        field = samples.fields()[self.rows.start] if self.rows.step else samples
        return torch.from_numpy(
            field.cropped(slice(0, height, step), slice(0, width, step)).to_rgb()
        )

    @property
    def _converts_in_parts(self) -> bool:
        samples = self.frame.samples
        if samples is None or samples.layout.family != "yuv" or self.as_in_0_1:
            return False
        in_fields = samples.interlaced == bool(self.rows.step)
        return in_fields and not any(side % 8 for side in self.frame.size)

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
