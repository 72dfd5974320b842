"""Writing video containers through FFmpeg."""

import contextlib
import warnings
from collections.abc import Iterable
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import av
import numpy as np
from av.container import OutputContainer
from av.video.reformatter import ColorRange
from PIL import Image

from ..colour import from_rgb, usual_matrix
from ..frames import Frame, Properties, quantised
from ..reading.containers import opened
from . import aspect
from .sound import Sound, holds_sound


class _Codec(NamedTuple):
    name: str
    pixel_format: str
    options: dict[str, str] = {}  # noqa: RUF012 (a named tuple's default, never changed)


class _Format(NamedTuple):
    muxer: str
    codec: _Codec
    deep_codec: _Codec | None = None  #: for more than 8 bits
    timestamps: bool = True


# A short look-ahead keeps the encoder's memory small at high resolutions. Swscale centres
# the chroma samples, and H.264 assumes them at the left unless it is told.
_H264 = _Codec("libx264", "yuv420p", {"crf": "14", "x264-params": "rc-lookahead=10:chromaloc=1"})
_VP9 = {"crf": "14", "b": "0", "row-mt": "1", "cpu-used": "4"}
_FFV1 = _Codec("ffv1", "bgr0"), _Codec("ffv1", "gbrp16le")
FORMATS = {
    ".mp4": _Format("mp4", _H264),
    ".m4v": _Format("mp4", _H264),
    ".mov": _Format("mov", _H264, _Codec("prores_ks", "yuv444p10le", {"profile": "4"})),
    ".mkv": _Format("matroska", *_FFV1),
    ".avi": _Format("avi", *_FFV1, timestamps=False),
    ".webm": _Format("webm", _Codec("libvpx-vp9", "yuv420p", _VP9)),
    ".gif": _Format("gif", _Codec("gif", "pal8")),
    ".y4m": _Format(
        "yuv4mpegpipe",
        _Codec("rawvideo", "yuv444p"),
        _Codec("rawvideo", "yuv444p16le"),
        timestamps=False,
    ),
    ".yuv": _Format("rawvideo", _Codec("rawvideo", "yuv420p"), timestamps=False),
}
_MUXER_OPTIONS = {
    "mp4": {"movflags": "+faststart"},
    "yuv4mpegpipe": {"strict": "-1"},  # allows more than 8 bits
    "matroska": {"write_crc32": "0"},  # they would not survive rewriting the pixel aspect
}
_UNTAGGED = ("yuv4mpegpipe", "rawvideo")
_MATROSKA = ("matroska", "webm")


def keeps_sound(suffix: str) -> bool:
    return suffix in FORMATS and holds_sound(FORMATS[suffix].muxer)


def write_container(
    path: Path, first: Frame, frames: Iterable[Frame], properties: Properties, white: float
) -> None:
    """``frames`` begins with ``first``."""
    kind = FORMATS[path.suffix.lower()]
    shifted = properties.trimmed or not kind.timestamps
    offset = first.time if shifted and first.time is not None else properties.start
    with contextlib.ExitStack() as stack:
        # The prefix stops FFmpeg from reading any part of the name as a protocol.
        output = av.open(f"file:{path}", "w", kind.muxer, _MUXER_OPTIONS.get(kind.muxer))
        track = _Track(stack.enter_context(output), kind, first.pixels, properties, white)
        sound = None
        if properties.sound and holds_sound(kind.muxer):
            sound = Sound(stack.enter_context(opened(properties.sound)), output, kind.muxer, offset)
        end = offset
        for frame in frames:
            start = frame.time if kind.timestamps and frame.time is not None else end
            duration = (frame.duration if kind.timestamps else None) or 1 / properties.rate
            track.write(frame.pixels, start - offset, duration)
            end = start + duration
            if sound:
                sound.write_until(end)
        track.flush()
        if sound:
            sound.write_until(end if properties.trimmed else None)
            sound.flush()
    if properties.pixel_aspect and kind.muxer == "yuv4mpegpipe":
        aspect.set_in_y4m(path, properties.pixel_aspect)
    if properties.pixel_aspect and kind.muxer in _MATROSKA:
        height, width, _ = first.pixels.shape
        aspect.set_in_matroska(path, width, height, properties.pixel_aspect)


class _Track:
    """The video stream of an output."""

    def __init__(
        self,
        output: OutputContainer,
        kind: _Format,
        like: np.ndarray,
        properties: Properties,
        white: float,
    ) -> None:
        self.output, self.white = output, white
        self.codec = kind.deep_codec if kind.deep_codec and like.dtype != np.uint8 else kind.codec
        self.bits = 8 if self.codec is kind.codec else 16
        height, width, _ = like.shape
        self.padding = [(0, size % 2 if self.codec is _H264 else 0) for size in (height, width)]
        if any(after for _, after in self.padding):
            warnings.warn(
                "players need H.264 of an even size, so the last row or column of "
                f"{width}x{height} is repeated; .mkv keeps the size",
                stacklevel=1,
            )
        tagged = properties.matrix if kind.muxer not in _UNTAGGED else None
        self.matrix = tagged or usual_matrix(width, height)
        self.full_range = properties.full_range and kind.muxer != "rawvideo"
        self.tick = (properties.time_base if kind.timestamps else None) or 1 / properties.rate
        self.last: int | None = None
        self.durations: dict[int | None, int] = {}
        stream = output.add_stream(
            self.codec.name, properties.rate, dict(self.codec.options), time_base=self.tick
        )
        assert isinstance(stream, av.VideoStream)
        stream.height, stream.width = height + self.padding[0][1], width + self.padding[1][1]
        if properties.pixel_aspect and kind.muxer in _MATROSKA:
            stream.metadata["title"] = aspect.PLACEHOLDER
        self.stream = stream
        self._tag(properties)

    def write(self, pixels: np.ndarray, start: Fraction, duration: Fraction) -> None:
        pixels = np.pad(quantised(pixels, self.bits, self.white), [*self.padding, (0, 0)], "edge")
        if self.codec.pixel_format == "pal8":
            picture = _palette(pixels)
        else:
            picture = from_rgb(pixels, self.codec.pixel_format, self.matrix, self.full_range)
        context = self.stream.codec_context
        for tag in ("colorspace", "color_primaries", "color_trc"):  # ProRes reads them here
            setattr(picture, tag, getattr(context, tag))
        ticks = round(start / self.tick)
        self.last = ticks if self.last is None else max(ticks, self.last + 1)
        picture.pts, picture.time_base = self.last, self.tick
        self.durations[self.last] = max(round(duration / self.tick), 1)
        self._mux(self.stream.encode(picture))

    def flush(self) -> None:
        self._mux(self.stream.encode(None))

    def _mux(self, packets: list[av.Packet]) -> None:
        for packet in packets:
            # Encoders forget durations, and the last frame's decides the clip's length.
            packet.duration = self.durations.pop(packet.pts, packet.duration)
            self.output.mux(packet)

    def _tag(self, properties: Properties) -> None:
        context = self.stream.codec_context
        context.pix_fmt, context.time_base = self.codec.pixel_format, self.tick
        if self.codec.pixel_format.startswith("yuv"):
            context.colorspace = self.matrix
            context.color_range = ColorRange.JPEG if self.full_range else ColorRange.MPEG
        if properties.primaries is not None:
            context.color_primaries = properties.primaries
        if properties.transfer is not None:
            context.color_trc = properties.transfer
        if properties.pixel_aspect:
            context.sample_aspect_ratio = properties.pixel_aspect


def _palette(pixels: np.ndarray) -> av.VideoFrame:
    image = Image.fromarray(pixels).quantize(255)
    colours = np.reshape(image.getpalette() or [], (-1, 3))
    table = np.zeros((256, 4), np.uint8)
    table[: len(colours), 0], table[: len(colours), 1:] = 255, colours
    return av.VideoFrame.from_ndarray((np.asarray(image), table), "pal8")  # type: ignore[arg-type]
