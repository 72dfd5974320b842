"""Writing what a solver has made in RGB into a frame's own planes, and touching nothing else.

A filled pixel is replaced. A pixel that is only corrected, as by the denoiser, has its change
added instead: RGB cannot hold every YUV sample, so converting it back would alter the picture.
"""

from dataclasses import replace

import numpy as np

from . import colour
from .chroma import Axis, subsampled
from .pixels import places, selection
from .samples import Samples

_PROBE_SAMPLES = 16  # chroma samples a side of the ramps from which the siting is read
_PROBE_SLOPE = 6  # 8-bit codes from one of those samples to the next


def with_pixels(samples: Samples, rgb: np.ndarray, missing: np.ndarray) -> Samples:
    """Replace the samples that ``missing`` touches by those of the restored ``rgb``."""
    return _repainted(samples, rgb, missing, np.iinfo(rgb.dtype).max, adds=False)


def with_change(
    samples: Samples, before: np.ndarray, after: np.ndarray, where: np.ndarray
) -> Samples:
    """Add the difference between two RGB pictures to the samples that ``where`` touches."""
    change = _change_between(before, after, where)
    return _repainted(samples, change, where, np.iinfo(before.dtype).max, adds=True)


def _change_between(before: np.ndarray, after: np.ndarray, where: np.ndarray) -> np.ndarray:
    """Subtract two RGB pictures within ``where``, as if neither had been clipped."""
    change = np.subtract(after, before, dtype=np.float32, order="C")
    change[places(~where)] = 0
    white = np.iinfo(before.dtype).max
    # Single precision may round a 16-bit channel either way, so there any pixel may be grey.
    slack = int(before.dtype == np.uint16)
    clipped = np.flatnonzero((after == 0) | (after == white)) // 3
    at = selection(where) if slack else np.divmod(clipped, where.shape[1])
    # A change of brightness that one channel had no room for is no change of colour.
    own = change[at]
    grey = np.take_along_axis(own, np.abs(own).argmax(-1)[..., None], -1)
    misfit = np.abs((before[at] + grey).clip(0, white) - after[at])
    change[at] = np.where((misfit <= slack).all(-1, keepdims=True), grey, own)
    return change


def _repainted(
    samples: Samples, rgb: np.ndarray, where: np.ndarray, unit: int, adds: bool
) -> Samples:
    """Copy the samples, and replace those that ``where`` touches; or, if it ``adds``, add to them.

    ``unit`` is the value of white in ``rgb``.
    """
    copy = replace(samples, planes=tuple(p.copy() for p in samples.planes), as_decoded=False)
    fields = copy.fields()
    for parity, field in enumerate(fields):
        rows = slice(parity, None, len(fields))
        if where[rows].any():
            _write(field, rgb[rows], where[rows], unit, adds)
    return copy


def _write(field: Samples, rgb: np.ndarray, where: np.ndarray, unit: int, adds: bool) -> None:
    for index, (weights, zero) in enumerate(_codes_from_rgb(field)):
        weights = (weights / unit).astype(np.float32)
        if index == 0 or field.layout.steps == (1, 1):
            at = selection(where)
            chosen = rgb[at]
            values = (chosen.reshape(-1, 3) @ weights).reshape(chosen.shape[:-1])
        elif (touched := field.touched(where)).any():
            rows, columns = box = _extent(touched, 1), _extent(touched, 0)
            down, across = axes = _chroma_axes(field)
            plane = rgb[down.reach_of(rows), across.reach_of(columns)] @ weights
            at, values = selection(touched), subsampled(plane, axes, box)
            values = values if touched.all() else values[places(touched[box])]
        else:
            continue
        own = field.planes[index]
        own[at] = np.rint(values + (own[at] if adds else zero)).clip(0, field.white)


def _extent(mask: np.ndarray, across: int) -> slice:
    first, last = np.flatnonzero(mask.any(across))[[0, -1]].tolist()
    return slice(first, last + 1)


def _codes_from_rgb(samples: Samples) -> list[tuple[np.ndarray, int]]:
    """Give each plane's weights of RGB from 0 to 1, and its code for black."""
    if samples.layout.family == "gbr":
        return [(samples.white * np.eye(3)[channel], 0) for channel in (1, 2, 0)]
    ranges = colour.code_range(samples.layout.bits, samples.full_range)
    pairs = zip(colour.yuv_weights(samples.matrix), ranges, strict=True)
    planes = [(span * weights, zero) for weights, (zero, span) in pairs]
    return planes if samples.layout.family == "yuv" else planes[:1]


def _chroma_axes(field: Samples) -> tuple[Axis, Axis]:
    """Find where the chroma samples sit. PyAV does not tell, so two ramps are converted."""
    steps, dtype = field.layout.steps, field.planes[0].dtype
    middle, slope = (field.white + 1) // 2, _PROBE_SLOPE << field.layout.bits - 8
    size = steps[0] * _PROBE_SAMPLES, steps[1] * _PROBE_SAMPLES
    flat = np.full(size, middle, dtype)
    ramps = middle + slope * (np.indices((_PROBE_SAMPLES,) * 2) - _PROBE_SAMPLES // 2)
    planes = (flat, *ramps.astype(dtype), flat)[: len(field.planes)]
    rgb = replace(field, planes=planes, as_decoded=False).to_rgb()
    inner = tuple(slice(side // 4, -side // 4) for side in size)
    axes = []
    for axis, (weights, _) in enumerate(_codes_from_rgb(field)[1:]):
        sample = rgb @ weights / np.iinfo(rgb.dtype).max / slope + _PROBE_SAMPLES // 2
        first = (np.indices(size)[axis] - steps[axis] * sample)[inner].mean()
        axes.append(Axis(field.planes[0].shape[axis], steps[axis], round(2 * first) / 2))
    return axes[0], axes[1]
