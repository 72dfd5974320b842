"""Small operations on arrays of pixels. They need no PyAV."""

import numpy as np

Places = tuple[np.ndarray, np.ndarray]  #: rows and columns
Selection = Places | tuple[slice, slice]


def places(mask: np.ndarray) -> Places:
    """`np.nonzero` of ``(H, W)``, which is many times quicker on one axis than on two."""
    return np.divmod(np.flatnonzero(mask), mask.shape[1])


def selection(mask: np.ndarray) -> Selection:
    """Give an index for what an ``(H, W)`` mask selects. A whole frame keeps its shape."""
    return (slice(None), slice(None)) if mask.all() else places(mask)


def woven(fields: "list[np.ndarray] | tuple[np.ndarray, ...]") -> np.ndarray:
    """One picture as it is, or two with their rows interleaved."""
    if len(fields) == 1:
        return fields[0]
    frame = np.empty((sum(map(len, fields)), *fields[0].shape[1:]), fields[0].dtype)
    frame[0::2], frame[1::2] = fields
    return frame


def grey_as_rgb(grey: np.ndarray) -> np.ndarray:
    """Three views of one plane. Most masks are grey, and this spares two thirds of their work."""
    return np.lib.stride_tricks.as_strided(grey, (*grey.shape, 3), (*grey.strides, 0))
