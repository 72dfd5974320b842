"""What readers give and writers take."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np

MAX_FRAME_PIXELS = 8192 * 8192
MAX_ARRAY_BYTES = 8 * 2**30  # of a variable that has to be loaded whole


class Frame(NamedTuple):
    """``pixels`` is ``(H, W, 3)``. Times are in seconds, where the file has them."""

    pixels: np.ndarray
    alpha: np.ndarray | None = None
    time: Fraction | None = None
    duration: Fraction | None = None


@dataclass(frozen=True)
class Properties:
    """What an output takes over from its input. Colour tags are FFmpeg's (H.273) numbers."""

    rate: Fraction = Fraction(25)
    time_base: Fraction | None = None
    start: Fraction = Fraction(0)  #: when its clock begins; broadcast streams are not at zero
    pixel_aspect: Fraction | None = None
    matrix: int | None = None
    full_range: bool = False
    primaries: int | None = None
    transfer: int | None = None
    sound: Path | None = None
    trimmed: bool = False  #: the frames are part of the file, so its sound is cut to match


class Reader(NamedTuple):
    frames: Callable[[], Iterator[Frame]]
    files: tuple[Path, ...]
    properties: Properties = Properties()


def check_size(width: int, height: int, path: Path) -> None:
    if width * height > MAX_FRAME_PIXELS:
        raise ValueError(f"{path} claims frames of {width}x{height}; the limit is 8192x8192 pixels")
    if min(width, height) < 1:
        raise ValueError(f"{path} holds no picture")


def from_channels(picture: np.ndarray) -> Frame:
    """From grey ``(H, W)``, or 1 to 4 channels of which a second or fourth is alpha."""
    picture = np.atleast_3d(picture)
    alpha = picture[..., -1] if picture.shape[-1] in (2, 4) else None
    colour = picture[..., : 3 if picture.shape[-1] > 2 else 1]
    colour = np.require(colour, colour.dtype.newbyteorder("="), ["C", "W"])
    if colour.shape[-1] == 1:  # three views of one plane, as most masks are grey
        colour = np.lib.stride_tricks.as_strided(
            colour, (*colour.shape[:2], 3), (*colour.strides[:2], 0)
        )
    return Frame(colour, alpha)


def quantised(pixels: np.ndarray, bits: int, white: float) -> np.ndarray:
    """As uint8 or uint16, ``white`` being the value that becomes the greatest."""
    dtype = np.dtype(f"u{bits // 8}")
    if pixels.dtype == dtype:
        return pixels
    if not np.isfinite(pixels).all():
        raise ValueError("only .npy, .npz and .mat files can hold NaN or infinity")
    return np.rint(np.clip(pixels.astype(np.float64) / white, 0, 1) * (2**bits - 1)).astype(dtype)
