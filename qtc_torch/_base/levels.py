"""The value of white in each type of pixel."""

from collections.abc import Iterable

import numpy as np

_LEVELS = (1.0, 255.0, 65535.0)  # the values of white that floats are taken to have
OVERSHOOT = 2  #: of white: room for resampling and colour conversion. Above it lie highlights
# Set by judgement. Highlights are a small part of most frames, and a picture is not all shadow.
_ORDINARY_PIXELS = 0.98  # the quantile of a frame's values that is its brightness
_ORDINARY_FRAMES = 0.75  # the quantile of the frames' brightness that is the clip's
_DARKEST = 1 / 16  # of white: a clip must be brighter than this to have highlights
_SAMPLED = 2**14  # values of each frame that are looked at


def white_level(dtype: object, largest: float) -> float:
    """For a NumPy or torch ``dtype``: fixed for integers; 1, 255 or 65535 for floats, by size."""
    fixed = {"uint8": 255.0, "uint16": 65535.0}.get(str(dtype).removeprefix("torch."))
    return fixed or next((level for level in _LEVELS if largest <= OVERSHOOT * level), largest)


class Peak:
    """The value by which a clip's scale is known: its greatest, but for highlights in floats.

    One lamp of 50.0 must not turn a picture whose white is 1 into a dark one whose white is 255.
    """

    def __init__(self) -> None:
        self.largest, self._brights = 0.0, list[float]()

    def add(self, values: np.ndarray) -> None:
        """Those of one frame."""
        self.largest = max(self.largest, float(values.max(initial=0, where=np.isfinite(values))))
        if values.dtype.kind == "f":
            sample = values.ravel()[:: values.size // _SAMPLED | 1]
            if len(finite := sample[np.isfinite(sample)]):
                self._brights.append(float(np.quantile(finite.astype(float), _ORDINARY_PIXELS)))

    @property
    def has_highlights(self) -> bool:
        bright, level = self._ordinary()
        return level in _LEVELS and bright > _DARKEST * level and self.largest > OVERSHOOT * level

    @property
    def value(self) -> float:
        return self._ordinary()[1] if self.has_highlights else self.largest

    def _ordinary(self) -> tuple[float, float]:
        """How bright the clip is as a rule, and the white that this suggests."""
        bright = float(np.quantile(self._brights or [0], _ORDINARY_FRAMES))
        return bright, white_level(float, bright)


def ordinary_peak(frames: Iterable[np.ndarray]) -> float:
    peak = Peak()
    for frame in frames:
        peak.add(frame)
    return peak.value
