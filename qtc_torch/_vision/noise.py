"""Noise as films and cameras have it: of any coarseness and colour, and stronger in some tones."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample

SIDE = 16  #: pixels, of the blocks whose DCT the spectrum is given for
TONES = 9  #: evenly spaced from black to white

NEGLIGIBLE = 0.7 / 255  # σ; rounding to 8 bits alone leaves 0.3


class NoiseModel(NamedTuple):
    """For the three `opponent_planes`, on the solvers' scale.

    A DCT coefficient's variance is its entry in ``spectra`` times the gain at the block's tone.
    """

    spectra: Tensor  #: ``(3, SIDE, SIDE)``
    gains: Tensor  #: ``(3, TONES)``; 1 on average over the picture

    @classmethod
    def white(cls, variances: Tensor) -> "NoiseModel":
        return cls(variances.view(3, 1, 1).repeat(1, SIDE, SIDE), variances.new_ones(3, TONES))

    @classmethod
    def unpacked(cls, table: Tensor) -> "NoiseModel":
        return cls(table[:, :-TONES].unflatten(1, (SIDE, SIDE)), table[:, -TONES:])

    def packed(self) -> Tensor:
        return torch.cat([self.spectra.flatten(1), self.gains], 1)

    def to(self, like: Tensor) -> "NoiseModel":
        return NoiseModel(*(part.to(like) for part in self))

    def scaled(self, factors: Tensor) -> "NoiseModel":
        """With each plane's variance multiplied."""
        return self._replace(spectra=self.spectra * factors.view(3, 1, 1))

    def sigmas(self) -> Tensor:
        """Of luma and of chroma. White noise of some σ in R, G and B has that σ in both."""
        variances = self.spectra.mean((1, 2))
        return torch.stack([variances[0], variances[1:].mean()]).sqrt()

    def is_negligible(self) -> bool:
        return bool(self.sigmas().amax() < NEGLIGIBLE)

    def gains_at(self, tones: Tensor) -> Tensor:
        """``(3, N)`` for ``(N,)`` tones from 0 to 1."""
        return self.gains @ nearness_to_tones(tones).T

    def spectra_for(self, height: int, width: int) -> Tensor:
        """``(3, H, W)``: the variances in the DCT of a whole frame."""
        rows, columns = (
            torch.arange(size, dtype=self.spectra.dtype, device=self.spectra.device)
            * (2 * SIDE / (SIDE - 1) / size)
            - 1
            for size in (height, width)
        )
        grid = torch.stack(torch.meshgrid(columns, rows, indexing="xy"), -1).to(self.spectra)
        return grid_sample(self.spectra.log()[None], grid[None], "bilinear", "border", True)[
            0
        ].exp()


def nearness_to_tones(tones: Tensor) -> Tensor:
    """``(N, TONES)``: the weights of linear interpolation."""
    knots = torch.arange(TONES, device=tones.device)
    return (1 - (tones.clamp(0, 1)[:, None] * (TONES - 1) - knots).abs()).clamp(min=0)


class NoiseLevel(NamedTuple):
    """What ``noise="auto"`` measured in one shot: each σ in 8-bit levels, as ``noise`` takes it."""

    frames: range
    luma: float
    chroma: float
    negligible: bool  #: and so left as it is


def describe_noise(levels: Sequence[NoiseLevel]) -> str:
    """Describe the noise in one line, however many shots there are."""

    def extent(values: Iterable[float]) -> str:
        ends = dict.fromkeys(f"{value:.1f}" for value in np.percentile(list(values), (0, 100)))
        return " to ".join(ends)

    luma, chroma = extent(one.luma for one in levels), extent(one.chroma for one in levels)
    line, quiet = f"noise: luma σ {luma}, chroma σ {chroma}", sum(one.negligible for one in levels)
    if quiet == len(levels):
        return f"{line}; that is next to none, so none is removed"
    return f"{line}; next to none in {quiet} of {len(levels)} shots" if quiet else line
