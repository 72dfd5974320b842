"""Reading a mask from an image, a folder, a video or an array."""

from collections.abc import Iterator
from itertools import islice, repeat
from pathlib import Path

import numpy as np

from . import arrays
from .frames import Frame
from .reading.source import Source, open_source

_MOST_GREY = 0.35  # a larger share of middling values is a picture, not a mask's fringes


class MaskFile:
    """Yields ``(H, W, 1 or 3)``, True where the file is white, for each frame of a clip."""

    def __init__(self, path: Path, clip: Source, variable: str | None) -> None:
        self.path, self.clip = path, clip
        start = list(islice(clip, 4))
        height, width, _ = start[0].pixels.shape
        self.source = open_source(
            path,
            size=(width, height),
            variable=variable,
            variable_flag="--mask-variable",
            grey_stack=len(start) == 3,
        )
        # Only arrays mark channels apart; in a picture, any colour of paint marks the pixel.
        self.per_channel = path.suffix.lower() in arrays.SUFFIXES
        peaks = [float(self._levels(frame).max()) for frame in self.source]
        if not np.isfinite(peaks).all():
            raise ValueError(f"the mask {path} holds NaN or infinity")
        self.count, self.white = len(peaks), max(peaks)
        shape = next(iter(self.source)).pixels.shape
        if shape[:2] != (height, width):
            raise ValueError(
                f"the mask {path} is {shape[1]}x{shape[0]}, but the video is {width}x{height}"
            )
        # A mask is of the chosen frames alone, or of the whole input.
        whole = clip.start > 0 and self.count > 1 and self.count != sum(1 for _ in clip)
        self.skipped = clip.start if whole else 0

    def frames(self) -> Iterator[np.ndarray]:
        if self.count == 1:
            return repeat(self._marked(next(iter(self.source))))
        return map(self._marked, islice(self.source, self.skipped, None))

    def check_length(self, length: int) -> None:
        start, stop = self.clip.start, self.clip.stop
        covers_input = (
            self.count >= start + length if stop is not None else self.count == start + length
        )
        if not (self.count in (1, length) or covers_input):
            raise self.wrong_length(length)

    def wrong_length(self, length: int) -> ValueError:
        return ValueError(
            f"the mask {self.path} has {self.count} frames, but the video has {length}"
        )

    def _levels(self, frame: Frame) -> np.ndarray:
        if frame.alpha is None and not frame.pixels.strides[-1]:
            return frame.pixels[..., :1]
        levels = frame.pixels.astype(np.float32)
        red, green, blue = np.split(levels, 3, -1)
        if not self.per_channel or ((red == green) & (green == blue)).all():
            levels = np.maximum(np.maximum(red, green), blue)
        if frame.alpha is None or frame.alpha.all():
            return levels
        # Paint on a transparent layer: white paint, or failing that any.
        opaque = frame.alpha[..., None] / max(float(frame.alpha.max()), 1)
        return (
            levels * opaque
            if (levels * opaque).any()
            else frame.alpha[..., None].astype(np.float32)
        )

    def _marked(self, frame: Frame) -> np.ndarray:
        if self.white == 1 and frame.alpha is None and frame.pixels.dtype.kind == "u":
            return self._levels(frame) > 0
        levels = self._levels(frame) / (self.white or 1)
        if (np.abs(levels - 0.5) < 0.2).mean() > _MOST_GREY:
            raise ValueError(f"the mask {self.path} is not black and white")
        return levels > 0.5
