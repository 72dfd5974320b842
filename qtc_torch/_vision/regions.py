"""Where and when a mask holds something, as plain slices."""

import numpy as np
from scipy import ndimage

Region = tuple[slice, slice]


def runs(flags: np.ndarray, context: int = 0) -> list[slice]:
    """The stretches of True, each widened by ``context``; those that then touch are one."""
    near = ndimage.maximum_filter1d(flags.astype(np.uint8), 2 * context + 1, mode="constant")
    return [span for (span,) in ndimage.find_objects(ndimage.label(near)[0])]


def groups(cells: np.ndarray, gap: int) -> list[np.ndarray]:
    """The marked cells, split into sets that lie more than ``2 * gap`` cells apart."""
    labels, count = ndimage.label(ndimage.maximum_filter(cells, 2 * gap + 1))
    return [cells & (labels == label) for label in range(1, count + 1)]


def bounds(cells: np.ndarray, side: int, margin: int, size: tuple[int, ...]) -> Region:
    """The pixels of the marked cells' bounding box, and ``margin`` more, within ``size``."""
    marked = (np.flatnonzero(cells.any(axis)).tolist() for axis in (1, 0))
    rows, columns = (
        slice(max(at[0] * side - margin, 0), min((at[-1] + 1) * side + margin, limit))
        for at, limit in zip(marked, size, strict=True)
    )
    return rows, columns


def middle_of(region: Region, side: int) -> Region:
    """Give the middle of a region, at most ``side`` pixels each way."""
    spares = [max(span.stop - span.start - side, 0) for span in region]
    rows, columns = (
        slice(span.start + spare // 2, span.stop - (spare + 1) // 2)
        for span, spare in zip(region, spares, strict=True)
    )
    return rows, columns
