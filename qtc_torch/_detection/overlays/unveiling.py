"""What is measured over a block of frames, before the network sees any of them.

A plate and a watermark are undone, so that the network marks only what they leave.
"""

from collections.abc import Iterable, Iterator
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from ..._vision.filters import pooled
from ..._vision.regions import Region
from .bands import Band
from .logos import Fixed, fixed_in
from .plates import ink_on, plate_in, shows_in
from .translucency import watermark_in
from .veils import Veil


class Crop(NamedTuple):
    """A box and its surroundings, in one frame."""

    full: Tensor
    colour: Tensor  #: at the size that the network sees
    open: Tensor  #: inside the box, and not marked already
    veils: tuple[Veil, ...]  #: which it is already without
    plate: Band | None  #: it is without this too, which counts only if there is text on it
    ink: Tensor  #: the strokes on that plate
    fixed: Fixed | None

    def beside(self, marked: Tensor) -> Tensor:
        """Give what the block adds to the pixels that the network has marked."""
        return self.ink | self.fixed.beside(self.full, marked) if self.fixed else self.ink


def unveiled(
    blocks: Iterable[Iterable[tuple[Tensor, Tensor]]],
    inside: Tensor,
    box: Region,
    corner: tuple[int, int],
    factor: int,
) -> Iterator[Crop]:
    """Take blocks of crops with their masks. Each block is measured with the one before it.

    The ``box`` is where ``inside`` is True, and the ``corner`` is the crop's in the frame.
    """
    earlier: list[Tensor] = []
    for block in blocks:
        colours, masks = zip(*block, strict=True)
        both, allowed = [*earlier, *colours], inside & reduce(torch.logical_and, masks)
        usual = plate_in(both, box)
        plates = [usual if usual and shows_in(usual, colour) else None for colour in both]
        both = [own.undone(one) if own else one for own, one in zip(plates, both, strict=True)]
        mark = watermark_in(both, allowed)
        veil = mark.veil(*corner) if mark else None
        fixed = fixed_in([mark.undone(one) for one in both] if mark else both, allowed)
        own = slice(len(earlier), None)
        for seen, known, colour, plate in zip(colours, masks, both[own], plates[own], strict=True):
            veils = (veil,) if mark and veil and mark.shows_in(colour) else ()
            bare = mark.undone(colour) if mark and veils else colour
            ink = ink_on(plate, seen) if plate else torch.zeros_like(inside)
            yield Crop(bare, pooled(bare, factor), known & inside, veils, plate, ink, fixed)
        earlier = list(colours)
