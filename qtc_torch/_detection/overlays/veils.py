"""What the picture shows through, and so is undone and not filled: a watermark, or a band."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

LUMA = (0.299, 0.587, 0.114)  #: BT.601's weights of red, green and blue


def luma_of(frames: Tensor) -> Tensor:
    """Give ``(N, 1, H, W)`` from ``(N, 3, H, W)``. A codec keeps it sharper than the colours."""
    red, green, blue = frames.split(1, 1)
    return LUMA[0] * red + LUMA[1] * green + LUMA[2] * blue


class Veil(NamedTuple):
    """Each pixel was blended: ``seen = (1 − opacity) · picture + opacity · colour``."""

    top: int
    bottom: int
    left: int
    right: int
    #: ``(2, h, w)`` float16, in luma and in chroma, over its `region`; or ``(2, 1, 1)`` if even
    opacity: np.ndarray
    colour: tuple[float, ...] = (0.0, 0.0, 0.0)  #: as shares of white
    step: int = 1  #: 2 if it lies in one field

    @property
    def region(self) -> tuple[slice, slice]:
        return slice(self.top, self.bottom, self.step), slice(self.left, self.right)

    def in_frame(self, field: int, fields: int) -> "Veil":
        """Move the overlay from the rows of one field to those of the frame."""
        return self._replace(
            top=fields * self.top + field, bottom=fields * self.bottom, step=fields
        )

    def undone(self, seen: np.ndarray, white: float) -> np.ndarray:
        """Remove the overlay from the ``(h, w, 3)`` pixels of its `region`."""
        colour = white * np.array(self.colour, np.float32)
        in_luma, in_chroma = 1 - self.opacity[..., None].astype(np.float32)
        luma = ((apart := seen - colour) * np.array(LUMA, np.float32)).sum(-1, keepdims=True)
        picture = colour + luma / in_luma + (apart - luma) / in_chroma
        picture = picture.clip(np.minimum(seen, 0), np.maximum(seen, white))
        return (picture if seen.dtype.kind == "f" else picture.round()).astype(seen.dtype)
