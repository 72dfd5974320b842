"""What readers give and writers take."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._base.warning import warn
from . import y4m
from .pixels import Selection, grey_as_rgb, selection
from .reading.dv import Concealed

if TYPE_CHECKING:  # a clip in memory is made of frames too, and needs no PyAV
    import av
    from av.container import InputContainer

    from .reading.timeline import Timeline
    from .samples import Samples

MAX_FRAME_PIXELS = 8192 * 8192  #: a header that claims more is taken to be corrupt
MAX_ARRAY_BYTES = 8 * 2**30  # of a variable that has to be loaded whole
_OVERSHOOT = 0.05  # of white: what resampling leaves, and is clipped without a word


@dataclass(frozen=True)
class Still:
    """What an image file holds besides its pixels."""

    path: Path
    icc_profile: bytes | None = None
    dpi: tuple[float, float] | None = None
    exif: bytes | None = None
    was_turned: bool = False  #: its pixels were stored in another orientation
    page: int = 0
    extras: tuple[str, ...] = ()  #: names what it holds that is no part of the frame


class Listed(NamedTuple):
    """The file of one frame of a sequence."""

    path: Path
    number: int | None  #: the frame's, in its name
    absent: bool = False  #: it is a gap in the numbers


class Channels(NamedTuple):
    colour: bool
    alpha: bool


@dataclass(frozen=True, eq=False)
class Frame:
    """One picture. Where it has ``samples``, its RGB is made only if it is asked for."""

    rgb: np.ndarray | None
    opacity: np.ndarray | None = None
    time: Fraction | None = None  #: in seconds, where the file has them
    duration: Fraction | None = None
    samples: Samples | None = None
    still: Still | None = None
    grey: bool = False
    undecodable: bool = False  #: it stands in for a frame that the file has lost
    changed: bool = False
    patch: tuple[Frame, Selection, np.ndarray] | None = None  #: its original, where and what
    concealed: Concealed | None = None
    withheld: np.ndarray | None = None  #: ``(H, W)``: hidden from the fill, and yet to stay

    @cached_property
    def pixels(self) -> np.ndarray:
        """``(H, W, 3)``."""
        if self.patch:
            original, at, values = self.patch
            pixels = np.array(original.pixels, order="C")
            pixels[at] = values
            return pixels
        if self.rgb is None:
            assert self.samples is not None
            return self.samples.to_rgb()
        return self.rgb

    @property
    def alpha(self) -> np.ndarray | None:
        return self.samples.alpha if self.samples and self.opacity is None else self.opacity

    @property
    def size(self) -> tuple[int, int]:
        """Its height and width."""
        plane = self.samples.planes[0] if self.samples else self.pixels
        return plane.shape[0], plane.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return (self.samples.planes[0] if self.samples else self.pixels).dtype

    def restored(self, pixels: np.ndarray, missing: np.ndarray) -> Frame:
        """Give the frame with these pixels where ``(H, W)`` is ``missing``."""
        if self.samples is None:
            return self._patched(None, pixels, missing)
        from .repainting import with_pixels  # it needs PyAV, as samples do

        return self._patched(with_pixels(self.samples, pixels, missing), pixels, missing)

    def corrected(self, before: np.ndarray, after: np.ndarray, where: np.ndarray) -> Frame:
        """Give the frame with the change between two RGB pictures of it, within ``where``."""
        if np.array_equal(before[at := selection(where)], after[at]):
            return self
        if self.samples is None:
            return self._patched(None, after, where)
        from .repainting import with_change

        return self._patched(with_change(self.samples, before, after, where), after, where)

    def _patched(self, samples: Samples | None, pixels: np.ndarray, where: np.ndarray) -> Frame:
        at = selection(where)
        return replace(self, samples=samples, changed=True, patch=(self, at, pixels[at]))

    def repainted(self, pixels: np.ndarray) -> Frame:
        """Another picture, shown at the same time."""
        return Frame(pixels, time=self.time, duration=self.duration)

    def with_channels(self, channels: Channels | None, white: float) -> Frame:
        """In colour, and with an opaque alpha, if other frames of its sequence have those."""
        if channels is None:
            return self
        alpha = self.alpha
        if channels.alpha and alpha is None:
            alpha = np.full(self.size, white, self.dtype)
        return Frame(self.pixels, alpha, self.time, self.duration, grey=not channels.colour)

    def opaque_at(self, missing: np.ndarray, white: float) -> Frame:
        if self.samples and self.samples.layout.alpha:
            return replace(self, samples=self.samples.opaque_at(missing))
        assert self.opacity is not None
        return replace(
            self, opacity=np.where(missing, white, self.opacity).astype(self.opacity.dtype)
        )


class ArrayForm(NamedTuple):
    """How an array file laid its frames out, so that they can go back the same way."""

    matlab: bool
    axes: str  #: letters of ``thwc``
    channels: int


@dataclass
class Pipe:
    """Standard input, as far as it has been read."""

    container: InputContainer | None = None  #: if it is NUT, which may have other streams
    #: The packets of its sound and subtitles that no writer has taken; None if none will.
    others: deque[av.Packet] | None = None
    cut_after: int | None = None  #: how many whole frames came, if it did not end as it should
    may_be_cut: bool = False


@dataclass(frozen=True)
class Properties:
    """What an output takes over from its input. Colour tags are FFmpeg's (H.273) numbers."""

    rate: Fraction = Fraction(25)
    steady_rate: Fraction | None = None  #: of uneven timing: a constant rate that drops nothing
    time_base: Fraction | None = None
    start: Fraction = Fraction(0)  #: when its clock begins; broadcast streams are not at zero
    pixel_aspect: Fraction | None = None
    matrix: int | None = None
    full_range: bool = False
    range_is_stated: bool = True  #: False if `full_range` is only what players assume
    order_is_stated: bool = True  #: the same for `top_field_first`
    primaries: int | None = None
    transfer: int | None = None
    top_field_first: bool | None = None  #: None if it is progressive
    hdr: tuple[tuple[str, bytes], ...] = ()  #: FFmpeg's side data, by name
    container: Timeline | None = None  #: where its other streams and its tags come from
    pipe: Pipe | None = None  #: or where they come from, if it is standard input
    y4m_header: y4m.Header | None = None  #: of standard input
    channels: Channels | None = None  #: all that a sequence has, if its frames differ in them
    dropped: tuple[str, ...] = ()  #: what its frames carry that no output of ours does
    sound: bool = True
    trimmed: bool = False  #: the frames are part of the file, so its sound is cut to match
    array: ArrayForm | None = None
    white: float | None = None  #: where the format fixes it for floats
    crf: float | None = None
    chroma: str | None = None  #: the subsampling that the user asked for


class Index(NamedTuple):
    """How to reach a frame without reading all those before it."""

    length: int
    starts: Sequence[int]  #: the frames at which reading can start
    frames_from: Callable[[int], Iterator[Frame]]  #: given a place in ``starts``
    #: Which frame that is, where reading from a start may withhold the first few.
    number_of: Callable[[Frame], int] | None = None


class Reader(NamedTuple):
    frames: Callable[[], Iterator[Frame]]
    files: tuple[Path, ...]
    properties: Properties = Properties()
    seeking: Index | None = None
    listed: Sequence[Listed] = ()  #: for each frame, if it reads images


def check_size(width: int, height: int, path: Path) -> None:
    if width * height > MAX_FRAME_PIXELS:
        raise ValueError(f"{path} claims frames of {width}x{height}; the limit is 8192x8192 pixels")
    if min(width, height) < 1:
        raise ValueError(f"{path} holds no picture")


def from_channels(picture: np.ndarray) -> Frame:
    """From grey ``(H, W)``, or 1 to 4 channels of which a second or fourth is alpha."""
    picture = np.atleast_3d(picture)
    alpha = picture[..., -1] if picture.shape[-1] in (2, 4) else None
    grey = picture.shape[-1] < 3
    colour = picture[..., 0] if grey else picture[..., :3]
    colour = np.require(colour, colour.dtype.newbyteorder("="), ["C", "W"])
    return Frame(grey_as_rgb(colour) if grey else colour, alpha, grey=grey)


def to_channels(frame: Frame) -> np.ndarray:
    """The inverse of `from_channels`: ``(H, W, 1 to 4)``."""
    colour = frame.pixels[..., 1:2] if frame.grey else frame.pixels
    return colour if frame.alpha is None else np.dstack([colour, frame.alpha])


def quantised(pixels: np.ndarray, bits: int, white: float) -> np.ndarray:
    """As uint8 or uint16, ``white`` being the value that becomes the greatest."""
    dtype = np.dtype(f"u{bits // 8}")
    if pixels.dtype == dtype:
        return pixels
    if not np.isfinite(pixels).all():
        raise ValueError("only .npy, .npz and .mat files can hold NaN or infinity")
    if pixels.dtype.kind == "f" and (
        pixels.min() < -_OVERSHOOT * white or pixels.max() > (1 + _OVERSHOOT) * white
    ):
        warn(
            f"values outside 0 to {white:g} are clipped; an array file or EXR frames keep them",
        )
    return np.rint(np.clip(pixels.astype(np.float64) / white, 0, 1) * (2**bits - 1)).astype(dtype)
