"""Raw planar YUV, which has no header: its size comes from a flag or from its name."""

import re
from collections.abc import Iterator
from pathlib import Path

import av

from ..colour import to_rgb
from ..frames import Frame, Reader, check_size, from_channels

PIXEL_FORMATS = ("yuv420p", "yuv422p", "yuv444p", "yuv420p10le", "yuv422p10le", "yuv444p10le")
_NAMED_SIZES = {"qcif": (176, 144), "cif": (352, 288), "4cif": (704, 576), "sqcif": (128, 96)}


def size_in(text: str) -> tuple[int, int] | None:
    """``(width, height)`` from ``352x288``, ``cif`` or ``qcif`` standing as a word."""
    if found := re.search(r"([0-9]+)[x×]([0-9]+)", text.lower()):
        return int(found[1]), int(found[2])
    words = re.findall(r"(?<![a-z0-9])4cif|[a-z]+", text.lower())
    return next((_NAMED_SIZES[word] for word in words if word in _NAMED_SIZES), None)


def read_yuv(path: Path, size: tuple[int, int] | None, pixel_format: str | None) -> Reader:
    size = size or size_in(path.stem)
    if size is None:
        raise ValueError(f"the frame size of {path} is unknown: give --size WIDTHxHEIGHT")
    check_size(*size, path)
    pixel_format = pixel_format or _format_in(path.stem.lower())
    if pixel_format not in PIXEL_FORMATS:
        raise ValueError(f"--pixel-format must be one of {', '.join(PIXEL_FORMATS)}")
    parts = av.VideoFormat(pixel_format, *size).components
    frame_bytes = sum(part.width * part.height * -(-part.bits // 8) for part in parts)
    if path.stat().st_size % frame_bytes:
        raise ValueError(
            f"{path} is not a whole number of {size[0]}x{size[1]} {pixel_format} frames: it is "
            "truncated, or needs --size or --pixel-format"
        )

    def frames() -> Iterator[Frame]:
        layout = {"video_size": f"{size[0]}x{size[1]}", "pixel_format": pixel_format}
        with path.open("rb") as file, av.open(file, "r", "rawvideo", layout) as container:
            for frame in container.decode(video=0):
                yield from_channels(to_rgb(frame))

    return Reader(frames, (path,))


def _format_in(name: str) -> str:
    chroma = re.search(r"(?<![0-9x])(422|444)(?![0-9x])", name)
    deep = re.search(r"10[-_]?bit|p10|(?<![a-z])b10(?![0-9])", name)
    return f"yuv{chroma[1] if chroma else 420}p{'10le' if deep else ''}"
