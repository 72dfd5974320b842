"""Reading a mask from an image, a folder, a video or an array."""

from collections.abc import Iterator
from itertools import islice, repeat
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

from .._base.warning import warn
from .frames import Frame
from .reading import arrays, images
from .reading.inputs import open_source
from .source import Source

_MOST_GREY = 0.35  # a larger share of middling values is a picture, not a mask's fringes
_MOST_OBJECTS = 32  # with more levels than this, some are soft edges or a codec's noise
_NOISE = 0.1  # of the brightest level: flat areas under this are a codec's, and no paint
_RIPPLE = 0.02  # of the brightest level: what a codec leaves on flat paint
_SQUARE = (3, 3, 1)  # the neighbourhood in which paint must be even
_ASPECT_SLACK = 0.02  # the share by which a resized mask's proportions may differ from the video's


class MaskFile:
    """Yields ``(H, W, 1 or 3)``, True where the file is marked, for each frame of a clip."""

    def __init__(self, path: Path, clip: Source, variable: str | None) -> None:
        self.path, self.clip = path, clip
        start = list(islice(clip, 4))
        self.size = height, width = start[0].size
        suffix = path.suffix.lower()
        # Only arrays mark channels apart; in a picture, any colour of paint marks the pixel.
        self.per_channel = suffix in arrays.SUFFIXES
        if self.per_channel and path.is_file() and path.stat().st_size:
            files = clip.reader.files if clip.properties.array else ()
            model = arrays.Model(
                len(start),
                lambda: sum(1 for _ in clip),
                height,
                width,
                clip.properties.array,
                files,
            )
            self.source = Source(path, arrays.read_mask(path, variable, model))
        else:
            self.source = open_source(path, size=(width, height))
        self.count, self.threshold = self._measure()
        self._check_size(next(iter(self.source)).size)
        # A mask is of the chosen frames alone, or of the whole input.
        whole = clip.start > 0 and self.count > 1 and self.count != sum(1 for _ in clip)
        self.skipped = clip.start if whole else 0

    def frames(self, white_is_missing: bool) -> Iterator[np.ndarray]:
        """What is missing in each frame."""
        if self.count == 1:
            return repeat(self._missing(next(iter(self.source)), white_is_missing))
        return (self._missing(f, white_is_missing) for f in islice(self.source, self.skipped, None))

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

    def _measure(self) -> tuple[int, float]:
        """The number of frames, and the level above which a pixel is marked.

        Objects may have numbers or colours of their own, so the dimmest of them sets the level.
        """
        kinds = {images.FORMATS.get(file.suffix.lower()) for file in self.source.reader.files}
        lossless = self.per_channel or not kinds & {None, "JPEG", "WEBP"}
        count, peak, painted = 0, 0.0, set[float]()
        for frame in self.source:
            plane, count = self._levels(frame), count + 1
            brightest = float(plane.max())
            if not np.isfinite(brightest):
                raise ValueError(f"the mask {self.path} holds NaN or infinity")
            peak = max(peak, brightest)
            if ((plane != 0) & (plane != brightest)).any():
                painted |= self._painted_levels(plane.astype(np.float32), lossless)
            else:
                painted.add(brightest)
        floor = 0 if lossless else _NOISE * peak
        return count, min((level for level in painted if level > floor), default=peak) / 2

    def _painted_levels(self, plane: np.ndarray, lossless: bool) -> set[float]:
        """Those that some part was painted in, as against a soft edge or a codec's ringing."""
        highest, brightest = ndimage.maximum_filter(plane, _SQUARE), plane.max()
        ground = plane.min() if plane.min() < brightest / 2 else 0
        even = highest - ndimage.minimum_filter(plane, _SQUARE) <= (
            0 if lossless else _RIPPLE * brightest
        )
        if ((np.abs(plane / brightest - 0.5) < 0.2) & ~even).mean() > _MOST_GREY:
            raise ValueError(f"the mask {self.path} is not black and white")
        if lossless and len(np.unique(plane)) <= _MOST_OBJECTS:
            return set(np.unique(plane[(plane == highest) & (plane > ground)]).tolist())
        return set(np.unique(plane[even & (plane > _NOISE * brightest)]).tolist())

    def _check_size(self, size: tuple[int, int]) -> None:
        if size == self.size:
            return
        sizes = "the mask {} is {}x{}, but the video is {}x{}".format(
            self.path, *size[::-1], *self.size[::-1]
        )
        if abs(size[0] * self.size[1] / (size[1] * self.size[0]) - 1) > _ASPECT_SLACK:
            raise ValueError(sizes)
        warn(f"{sizes}, so it is scaled")

    def _levels(self, frame: Frame) -> np.ndarray:
        pixels, alpha = frame.pixels, frame.alpha
        if frame.grey or (self.per_channel and (pixels == pixels[..., :1]).all()):
            pixels = pixels[..., :1]
        elif not self.per_channel:
            pixels = np.maximum(np.maximum(pixels[..., :1], pixels[..., 1:2]), pixels[..., 2:])
        if alpha is None or alpha.all():
            return pixels
        # On a clear layer any paint marks, unless black is the ground for brighter paint.
        painted = pixels * (alpha[..., None] / max(float(alpha.max()), 1))
        black_ground = painted.any() and ((alpha > 0) & (pixels[..., 0] == 0)).mean() > 0.5
        return painted if black_ground else alpha[..., None]

    def _missing(self, frame: Frame, white_is_missing: bool) -> np.ndarray:
        levels = self._levels(frame)
        missing = levels > self.threshold if white_is_missing else levels <= self.threshold
        if frame.size == self.size:
            return missing
        # A pixel that any damage falls on is missing.
        planes = (
            Image.fromarray(plane.astype(np.float32)) for plane in np.moveaxis(missing, -1, 0)
        )
        return (
            np.dstack([np.asarray(p.resize(self.size[::-1], Image.Resampling.BOX)) for p in planes])
            > 0
        )
