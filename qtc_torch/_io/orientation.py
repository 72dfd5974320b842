"""How a picture is turned upright, and taking the record of that out of its metadata."""

import re

import numpy as np

#: How to show a frame upright: whether to transpose, then the steps along rows and columns.
Orientation = tuple[bool, int, int]
UPRIGHT = (False, 1, 1)  #: the orientation that changes nothing
TAG = 274  #: the number of the orientation's tag, in TIFF and in EXIF

_IN_XMP = re.compile(
    rb"""tiff:Orientation\s*=\s*["'](\d)["']|<tiff:Orientation>\s*(\d)\s*</tiff:Orientation>"""
)


def from_exif(value: object) -> Orientation:
    """Translate the tag's value. One that is not from 1 to 8 counts as upright."""
    return (
        value in (5, 6, 7, 8),
        -1 if value in (3, 4, 7, 8) else 1,
        -1 if value in (2, 3, 6, 7) else 1,
    )


def stated_in_xmp(xmp: bytes) -> int | None:
    return int(found[1] or found[2]) if (found := _IN_XMP.search(xmp)) else None


def without_orientation(xmp: bytes) -> bytes:
    return _IN_XMP.sub(b"", xmp)


def turned(picture: np.ndarray, turn: Orientation) -> np.ndarray:
    transposed, down, across = turn
    return (picture.swapaxes(0, 1) if transposed else picture)[::down, ::across]
