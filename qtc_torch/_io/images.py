"""Still images, and folders of them."""

import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
from PIL import Image, ImageOps, ImageSequence

from .frames import Frame, Reader, check_size, from_channels

FORMATS = {
    ".png": "PNG",
    ".jpg": "JPEG",
    ".jpeg": "JPEG",
    ".bmp": "BMP",
    ".tif": "TIFF",
    ".tiff": "TIFF",
}
_ORIENTATION, _BITS_PER_SAMPLE = 274, 258


def frame_files(paths: Iterable[Path]) -> list[Path]:
    """The images among ``paths``, in the order that people number them: 2 before 10."""

    def natural(path: Path) -> tuple[list[int | str], str]:
        parts = re.split(r"([0-9]+)", str(path.with_suffix("")).casefold())
        return [int(part) if i % 2 else part for i, part in enumerate(parts)], str(path)

    images = (p for p in paths if p.suffix.lower() in FORMATS and not p.name.startswith("."))
    return sorted((path for path in images if not path.is_dir()), key=natural)


def read_images(files: Sequence[Path]) -> Reader:
    return Reader(lambda: (frame for file in files for frame in _pages(file)), tuple(files))


def write_image(path: Path, pixels: np.ndarray) -> None:
    kind = FORMATS[path.suffix.lower()]
    if pixels.dtype == np.uint8:
        quality = {"quality": 95, "subsampling": 0} if kind == "JPEG" else {}
        Image.fromarray(pixels).save(path, kind, **quality)
        return
    # Pillow has no 16-bit colour.
    encoder = av.CodecContext.create("png" if kind == "PNG" else "tiff", "w")
    assert isinstance(encoder, av.VideoCodecContext)
    encoder.height, encoder.width = pixels.shape[:2]
    encoder.pix_fmt, encoder.time_base = "rgb48be" if kind == "PNG" else "rgb48le", Fraction(1)
    packets = encoder.encode(av.VideoFrame.from_ndarray(pixels, "rgb48le")) + encoder.encode(None)
    path.write_bytes(b"".join(map(bytes, packets)))


def _pages(path: Path) -> Iterator[Frame]:
    try:
        with warnings.catch_warnings(action="ignore"):
            image = Image.open(path, formats=sorted({*FORMATS.values(), "WEBP", "GIF"}))
        with image:
            # A phone's JPEG may carry a second picture, which is not a second frame.
            for page in [image] if image.format == "MPO" else ImageSequence.Iterator(image):
                check_size(*page.size, path)
                deep = _is_deep_colour(page, path)
                yield from_channels(_deep_pixels(page, path) if deep else _pixels(page))
    except Image.DecompressionBombError:
        raise ValueError(f"{path} claims a size past the limit of 8192x8192 pixels") from None
    except (FileNotFoundError, PermissionError):
        raise
    except (OSError, SyntaxError, EOFError, av.FFmpegError) as error:
        raise ValueError(f"{path} is not a readable image: {error}") from None


def _pixels(image: Image.Image) -> np.ndarray:
    image = ImageOps.exif_transpose(image)
    if image.mode.startswith("I"):
        return np.asarray(image).clip(0, 65535).astype(np.uint16)
    if image.mode == "F":
        return np.asarray(image)
    return np.asarray(image.convert("RGBA" if image.has_transparency_data else "RGB"))


def _is_deep_colour(image: Image.Image, path: Path) -> bool:
    if image.mode not in ("RGB", "RGBA", "LA"):
        return False
    if image.format == "TIFF":
        return np.max(image.getexif().get(_BITS_PER_SAMPLE, 8)) > 8
    with path.open("rb") as file:
        return image.format == "PNG" and file.read(25)[24] == 16


def _deep_pixels(image: Image.Image, path: Path) -> np.ndarray:
    if getattr(image, "n_frames", 1) > 1:
        raise ValueError(f"{path} has several 16-bit colour pages: save one file for each frame")
    decoder = av.CodecContext.create("png" if image.format == "PNG" else "tiff", "r")
    assert isinstance(decoder, av.VideoCodecContext)
    decoded = decoder.decode(av.Packet(path.read_bytes())) + decoder.decode(None)
    pixels = decoded[0].to_ndarray(format="rgb48le" if image.mode == "RGB" else "rgba64le")
    orientation = image.getexif().get(_ORIENTATION, 1)
    pixels = pixels.swapaxes(0, 1) if orientation > 4 else pixels
    return pixels[
        :: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1
    ]
