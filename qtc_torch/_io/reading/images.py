"""Still images, and folders of them."""

import contextlib
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import IO

import av
import numpy as np
from PIL import Image, ImageOps, ImageSequence

from .. import exr, orientation
from ..colour import reformatted
from ..frames import (
    MAX_FRAME_PIXELS,
    Channels,
    Frame,
    Index,
    Listed,
    Properties,
    Reader,
    Still,
    check_size,
    from_channels,
    to_channels,
)
from . import tiff
from .containers import as_frame

FORMATS = {
    ".png": "PNG",
    ".jpg": "JPEG",
    ".jpeg": "JPEG",
    ".bmp": "BMP",
    ".tif": "TIFF",
    ".tiff": "TIFF",
    ".webp": "WEBP",
    **dict.fromkeys((".pbm", ".pgm", ".ppm", ".pnm"), "PPM"),
    ".dpx": "DPX",
    ".exr": "EXR",
}
SCANS = (".dpx", ".exr")  # FFmpeg reads and writes these, under their suffix
_PILLOWS = sorted({*FORMATS.values(), "GIF"} - {"DPX", "EXR", "TIFF"})
_GREY_MODES = ("1", "L", "LA", "I", "I;16", "I;16B", "I;16L", "F")
_DPX_DESCRIPTOR = 800  # the byte of a DPX header that says which channels it has
_DPX_GREY = (1, 2, 3, 4, 6)  # its values for one channel
_DPX_WITH_ALPHA = (52, 51, 101, 103)  # and for colour with alpha
_TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_EXR_HEAD = 2**16  # bytes that are read to find an EXR's channels
_UNREADABLE = (OSError, SyntaxError, EOFError, IndexError, TypeError, av.FFmpegError)


def read_images(files: Sequence[Listed], is_lost: Callable[[int], bool]) -> Reader:
    """A frame that is absent has a stand-in, and so has an unreadable one that ``is_lost``."""
    kinds = [[] if file.absent else _channels_by_header(file.path) for file in files]
    listed = [
        file for file, pages in zip(files, kinds, strict=True) for _ in range(len(pages) or 1)
    ]
    readable = [place for place, pages in enumerate(kinds) if pages]

    def stand_in(place: int) -> Frame:
        for near in sorted(readable, key=lambda other: abs(other - place)):
            with contextlib.suppress(ValueError):
                model = next(pages_of(files[near].path))
                return replace(model, duration=None, undecodable=True, changed=True)
        raise ValueError(f"no frame beside {files[place].path} can be read")

    def frames(first: int = 0) -> Iterator[Frame]:
        time, number = Fraction(0), first
        for place in range(first, len(files)):
            try:
                for frame in (
                    [stand_in(place)] if files[place].absent else pages_of(files[place].path)
                ):
                    timed = len(files) == 1 and frame.duration
                    yield replace(frame, time=time) if timed else replace(frame, duration=None)
                    time, number = time + (frame.duration or 0), number + 1
            except ValueError as error:
                if len(files) == 1:
                    raise
                if not is_lost(number):
                    raise ValueError(f"{error}; --lost-frames {number} has it filled") from None
                yield stand_in(place)
                number += 1

    properties = Properties(white=1.0 if files[0].path.suffix.lower() == ".exr" else None)
    if len(distinct := {page for pages in kinds for page in pages}) > 1:
        properties = replace(properties, channels=Channels(*map(any, zip(*distinct, strict=True))))
    if len(files) == 1 and (lasts := next(frames()).duration):
        properties = replace(properties, rate=1 / lasts, time_base=Fraction(1, 1000))
    index = Index(len(files), range(len(files)), frames) if len(listed) == len(files) > 1 else None
    paths = tuple(file.path for file in files if not file.absent)
    return Reader(frames, paths, properties, index, listed)


def _channels_by_header(path: Path) -> list[Channels]:
    """Of each page, without decoding any. Reading will say what is wrong with one that has none."""
    try:
        with path.open("rb") as file:
            if _is_tiff(path):
                return tiff.channels_by_header(path)
            if path.suffix.lower() == ".dpx":
                descriptor = file.read(_DPX_DESCRIPTOR + 1)[_DPX_DESCRIPTOR]
                return [Channels(descriptor not in _DPX_GREY, descriptor in _DPX_WITH_ALPHA)]
            if path.suffix.lower() == ".exr":
                names = exr.Header.of(file.read(_EXR_HEAD)).channels
                return [Channels(b"R" in names, b"A" in names)]
            return [
                Channels(page.mode not in _GREY_MODES, page.has_transparency_data)
                for page in _opened_pages(file)
            ]
    except (*_UNREADABLE, ValueError, Image.DecompressionBombError):
        return []


def format_of(path: Path) -> str | None:
    """Name a file's format; None if its suffix and its content disagree on whether it is TIFF."""
    named = FORMATS[path.suffix.lower()]
    return named if (named == "TIFF") == _is_tiff(path) else None


def _is_tiff(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in _TIFF_MAGIC


def _opened_pages(file: IO[bytes]) -> Iterable[Image.Image]:
    image = Image.open(file, formats=_PILLOWS)
    # A phone's JPEG may carry a second picture, which is not a second frame.
    return [image] if image.format == "MPO" else ImageSequence.Iterator(image)


def decoded(codec: str, content: bytes) -> av.VideoFrame:
    decoder = av.CodecContext.create(codec, "r")
    assert isinstance(decoder, av.VideoCodecContext)
    decoder.options = {"max_pixels": str(MAX_FRAME_PIXELS)}
    return (decoder.decode(av.Packet(content)) + decoder.decode(None))[0]


def pages_of(path: Path) -> Iterator[Frame]:
    try:
        if _is_tiff(path):
            yield from tiff.frames_of(path)
            return
        if path.suffix.lower() in SCANS:
            yield _scan(path)
            return
        with path.open("rb") as file:
            for page in _opened_pages(file):
                check_size(*page.size, path)
                deep = _is_deep_colour(page, path)
                frame = from_channels(_deep_pixels(page, path) if deep else _pixels(page))
                lasts = page.info.get("duration") if getattr(page, "is_animated", False) else 0
                duration = Fraction(round(lasts or 0), 1000) or None
                yield replace(frame, still=_still(page, path), duration=duration)
    except Image.DecompressionBombError:
        raise ValueError(f"{path} claims a size past the limit of 8192x8192 pixels") from None
    except (FileNotFoundError, PermissionError):
        raise
    except av.PatchWelcomeError:
        raise ValueError(f"{path} is an unsupported kind of {path.suffix[1:].upper()}") from None
    except _UNREADABLE as error:
        raise ValueError(f"{path} is not a readable image: {error}") from None


def _scan(path: Path) -> Frame:
    content, codec = path.read_bytes(), path.suffix.lower()[1:]
    frame = as_frame(decoded(codec, content))
    if codec != "exr":
        return replace(frame, still=Still(path))
    try:
        exr.check_whole(content)
    except ValueError as error:
        raise ValueError(f"{path} is not a readable image: {error}") from None
    extras = exr.extras_in(content, channels=to_channels(frame).shape[-1])
    return replace(frame, still=Still(path, extras=extras))


def _still(image: Image.Image, path: Path) -> Still:
    exif = Image.Exif()
    if stored := image.info.get("exif") or (
        "Raw profile type exif" in image.info and image.getexif().tobytes()
    ):
        exif.load(stored)
        exif.pop(orientation.TAG, None)  # the pixels are upright now
    dpi = image.info.get("dpi")
    return Still(
        path,
        icc_profile=None if image.mode in ("CMYK", "LAB") else image.info.get("icc_profile"),
        dpi=(float(dpi[0]), float(dpi[1])) if dpi and min(dpi) > 1 else None,
        exif=exif.tobytes() if exif else None,
        was_turned=_turn_of(image) != orientation.UPRIGHT,
    )


def _turn_of(image: Image.Image) -> orientation.Orientation:
    return orientation.from_exif(image.getexif().get(orientation.TAG))


def _pixels(image: Image.Image) -> np.ndarray:
    image = ImageOps.exif_transpose(image)
    if image.mode.startswith("I"):
        return np.asarray(image).clip(0, 65535).astype(np.uint16)
    if image.mode == "F":
        return np.asarray(image)
    mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
    return np.asarray(image.convert(mode + "A" * image.has_transparency_data))


def _is_deep_colour(image: Image.Image, path: Path) -> bool:
    if image.mode not in ("RGB", "RGBA", "LA"):
        return False
    with path.open("rb") as file:
        head = file.read(256)
    if image.format == "PPM":
        return head.startswith(b"P6") and int(re.sub(rb"#.*", b"", head).split()[3]) > 255
    return image.format == "PNG" and head[24] == 16


def _deep_pixels(image: Image.Image, path: Path) -> np.ndarray:
    """Pillow has no 16-bit colour."""
    if getattr(image, "n_frames", 1) > 1:
        raise ValueError(f"{path} has several 16-bit colour pages: save one file for each frame")
    picture = decoded(str(image.format).lower(), path.read_bytes())
    pixels = reformatted(
        picture, format="rgb48le" if image.mode == "RGB" else "rgba64le"
    ).to_ndarray()
    return orientation.turned(pixels, _turn_of(image))
