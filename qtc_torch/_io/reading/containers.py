"""Reading video containers through FFmpeg."""

import contextlib
import re
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
from av.container import InputContainer

from ..colour import MATRICES, is_full_range, to_rgb
from ..frames import MAX_FRAME_PIXELS, Frame, Properties, Reader, check_size, from_channels
from .truncation import is_truncated

# Playlists and image patterns are left out: they would open other files or addresses.
_DEMUXERS = "mov,matroska,avi,gif,yuv4mpegpipe,mpegts,mpeg,flv,ogg,asf,h264,hevc"
_UNSPECIFIED = 2


@contextlib.contextmanager
def opened(path: Path) -> Iterator[InputContainer]:
    """FFmpeg is handed an open file and never its name, which it might take for a URL."""
    try:
        with path.open("rb") as file:
            if is_truncated(file):
                raise ValueError(f"{path} is truncated: it ends before its header says it should")
            file.seek(0)
            if claim := re.match(rb"YUV4MPEG2 W(\d+) H(\d+)", file.peek(64)):
                check_size(int(claim[1]), int(claim[2]), path)
            with av.open(
                file,
                "r",
                container_options={"format_whitelist": _DEMUXERS},
                options={"max_pixels": str(MAX_FRAME_PIXELS)},
                metadata_errors="replace",
            ) as container:
                yield container
    except av.FFmpegError as error:
        raise ValueError(f"{path} is damaged, or is not a video: {error.strerror}") from None


def read_container(path: Path) -> Reader:
    with opened(path) as container:
        stream = _video_stream(container, path)
        first = next(container.decode(stream), None)
        if first is None:
            raise ValueError(f"{path} holds no complete frame")
        aspect = stream.sample_aspect_ratio or None
        properties = Properties(
            rate=_rate(stream),
            time_base=stream.time_base,
            start=Fraction(max(container.start_time or 0, 0), av.time_base),
            pixel_aspect=1 / aspect if aspect and _orientation(first)[0] else aspect,
            matrix=first.colorspace if first.colorspace in MATRICES else None,
            full_range=first.format.name.startswith(("yuv", "nv")) and is_full_range(first),
            primaries=None if first.color_primaries == _UNSPECIFIED else first.color_primaries,
            transfer=None if first.color_trc == _UNSPECIFIED else first.color_trc,
            sound=path if container.streams.audio else None,
        )
    return Reader(lambda: _frames(path), (path,), properties)


def _video_stream(container: InputContainer, path: Path) -> av.VideoStream:
    cover_art = av.stream.Disposition.attached_pic
    for stream in container.streams.video:
        if stream.codec_context is not None and not stream.disposition & cover_art:
            if not stream.width:
                raise ValueError(f"{path} is damaged, or past the limit of 8192x8192 pixels")
            check_size(stream.width, stream.height, path)
            stream.codec_context.options["max_pixels"] = str(MAX_FRAME_PIXELS)
            return stream
    raise ValueError(f"{path} has no video stream that can be decoded")


def _rate(stream: av.VideoStream) -> Fraction:
    """The nominal rate, unless uneven timing makes the average a different one."""
    nominal = Fraction(stream.guessed_rate or stream.average_rate or 25)
    average = Fraction(stream.average_rate or nominal)
    return nominal if abs(average / nominal - 1) < 0.01 else average.limit_denominator(1001)


def _frames(path: Path) -> Iterator[Frame]:
    with opened(path) as container:
        stream, end = _video_stream(container, path), 0
        for packet in container.demux(stream):
            end = max(end, (packet.pos or 0) + packet.size)
            for frame in packet.decode():
                transposed, down, across = _orientation(frame)
                picture = to_rgb(frame).swapaxes(0, 1) if transposed else to_rgb(frame)
                tick = stream.time_base or Fraction(0)
                yield from_channels(picture[::down, ::across])._replace(
                    time=None if frame.pts is None else frame.pts * tick,
                    duration=frame.duration * tick or None,
                )
        if container.format.name == "yuv4mpegpipe" and end < path.stat().st_size - 1:
            raise ValueError(f"{path} is truncated: its last frame is incomplete")


def _orientation(frame: av.VideoFrame) -> tuple[bool, int, int]:
    """How to show a frame upright: whether to transpose, then the steps along rows and columns."""
    matrix = frame.side_data.get("DISPLAYMATRIX")
    if matrix is None:
        return False, 1, 1
    a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].tolist()
    transposed = abs(b) > abs(a)
    down, across = (b, c) if transposed else (d, a)
    return transposed, -1 if down < 0 else 1, -1 if across < 0 else 1
