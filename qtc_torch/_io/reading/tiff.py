"""TIFF, through tifffile. FFmpeg's decoder misreads ordinary scans, and Pillow's has 8 bits."""

import contextlib
import struct
from collections.abc import Iterator
from dataclasses import replace
from math import prod
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, RESUNIT, TiffFile, TiffPage

from .. import orientation
from ..frames import MAX_ARRAY_BYTES, Channels, Frame, Still, check_size, from_channels

XMP = 700  #: the tag that holds XMP

_GREY = (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.MINISBLACK)
# Pillow's names for the other models of colour, which it converts in 8 bits.
_CONVERTED = {PHOTOMETRIC.SEPARATED: "CMYK", PHOTOMETRIC.CIELAB: "LAB", PHOTOMETRIC.YCBCR: "YCbCr"}
_JPEG = (COMPRESSION.JPEG, COMPRESSION.OJPEG)  # their decoder gives RGB
_INCHES = {RESUNIT.INCH: 1.0, RESUNIT.CENTIMETER: 1 / 2.54}
# Damage shows as any of these. The decoders' own errors are RuntimeErrors.
_UNREADABLE = (ValueError, RuntimeError, LookupError, TypeError, ArithmeticError, struct.error)


class Layout(NamedTuple):
    """What a page's samples are, once its colours are grey or RGB."""

    colours: int
    extras: tuple[int, ...]  #: an `EXTRASAMPLE` for each further sample

    @classmethod
    def of(cls, page: TiffPage) -> "Layout":
        stored = 1 if page.photometric in (*_GREY, PHOTOMETRIC.PALETTE) else 3
        count = page.samplesperpixel - stored - (page.photometric == PHOTOMETRIC.SEPARATED)
        # A fourth sample that is not described is alpha, as other programs take it.
        described = page.extrasamples or (EXTRASAMPLE.UNASSALPHA,)
        extras = (*described, *[EXTRASAMPLE.UNSPECIFIED] * count)[: max(count, 0)]
        return cls(1 if page.photometric in _GREY else 3, extras)

    @property
    def alpha(self) -> int | None:
        """The place of the alpha among the samples."""
        places = (self.colours + n for n, kind in enumerate(self.extras) if kind)
        return next(places, None)

    @property
    def shown(self) -> list[int]:
        """The places of the samples that make the frame."""
        return [*range(self.colours), *filter(None, [self.alpha])]

    @property
    def is_premultiplied(self) -> bool:
        return next(filter(None, self.extras), None) == EXTRASAMPLE.ASSOCALPHA


@contextlib.contextmanager
def opened_pages(path: Path) -> Iterator[list[TiffPage]]:
    """Give the pages that are frames. A preview or a mask that is stored with them is none."""
    try:
        with path.open("rb") as file, TiffFile(file) as tiff:
            pages = [page.aspage() for page in tiff.pages]
            file.seek(tiff.pages.next_page_offset or 0)
            if not pages or any(file.read(tiff.tiff.offsetsize)):
                raise ValueError("it ends before its last page")
            yield [page for page in pages if not (page.is_reduced or page.is_mask)] or pages
    except _UNREADABLE as error:
        raise ValueError(f"{path} is not a readable image: {error}") from None


def channels_by_header(path: Path) -> list[Channels]:
    with opened_pages(path) as pages:
        return [Channels(one.colours == 3, bool(one.alpha)) for one in map(Layout.of, pages)]


def frames_of(path: Path) -> Iterator[Frame]:
    with opened_pages(path) as pages:
        for number, page in enumerate(pages):
            check_size(page.imagewidth, page.imagelength, path)
            frame = from_channels(straight_channels(samples_of(page), Layout.of(page)))
            yield replace(frame, still=_still(page, path, number))


def samples_of(page: TiffPage) -> np.ndarray:
    """Decode a page upright, as ``(H, W, samples)``: grey or RGB, and then the further ones."""
    _check_whole(page)
    planes, _, height, width, interleaved = page.shaped
    stored = page.asarray(squeeze=False, maxworkers=1)[:, 0]
    samples = stored.transpose(1, 2, 0, 3).reshape(height, width, planes * interleaved)
    return orientation.turned(_as_grey_or_rgb(samples, page), turn_of(page))


def straight_channels(samples: np.ndarray, layout: Layout) -> np.ndarray:
    """Take the colours and the alpha, and undo any premultiplication."""
    channels = samples[..., layout.shown]
    if layout.is_premultiplied:
        cover = coverage(channels[..., -1:])
        channels[..., :-1] = in_type(
            channels[..., :-1] / np.where(cover > 0, cover, 1), samples.dtype
        )
    return channels


def coverage(alpha: np.ndarray) -> np.ndarray:
    """Scale an alpha channel to run from 0 to 1."""
    return alpha / (1.0 if alpha.dtype.kind == "f" else np.iinfo(alpha.dtype).max)


def in_type(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return (values if dtype.kind == "f" else np.rint(values).clip(0, np.iinfo(dtype).max)).astype(
        dtype
    )


def turn_of(page: TiffPage) -> orientation.Orientation:
    xmp = page.tags.valueof(XMP)
    in_xmp = orientation.stated_in_xmp(xmp) if isinstance(xmp, bytes) else None
    return orientation.from_exif(page.tags.valueof(orientation.TAG, in_xmp))


def _check_whole(page: TiffPage) -> None:
    """Refuse a page whose strips are not all there, which tifffile would fill with black."""
    ends = np.add(page.dataoffsets, page.databytecounts)
    if page.nbytes > MAX_ARRAY_BYTES or page.imagedepth > 1:
        raise ValueError(f"it claims a page of the shape {page.shape}")
    if len(ends) < prod(page.chunked) or not all((*page.dataoffsets, *page.databytecounts)):
        raise ValueError("some of its strips or tiles are absent")
    # Some writers overstate the length of a last strip that is not compressed.
    if page.compression != COMPRESSION.NONE and ends.max() > page.parent.filehandle.size:
        raise ValueError("it is cut short")


def _as_grey_or_rgb(samples: np.ndarray, page: TiffPage) -> np.ndarray:
    if page.photometric == PHOTOMETRIC.PALETTE and page.colormap is not None:
        palette = (page.colormap.T >> 8 * (page.colormap.max() > 255)).astype(np.uint8)
        return np.dstack([palette[samples[..., 0].astype(int)], samples[..., 1:].astype(np.uint8)])
    samples = _over_the_full_range(samples, page.bitspersample)
    if page.photometric == PHOTOMETRIC.MINISWHITE:
        grey = samples[..., 0]
        samples[..., 0] = 1 - grey if samples.dtype.kind == "f" else ~grey
    if page.photometric in (*_GREY, PHOTOMETRIC.RGB) or (
        page.photometric == PHOTOMETRIC.YCBCR and page.compression in _JPEG
    ):
        return samples
    if page.photometric not in _CONVERTED or samples.dtype.kind == "f":
        raise ValueError(f"its kind of colour, {page.photometric!r}, is unsupported")
    mode, count = (
        _CONVERTED[PHOTOMETRIC(page.photometric)],
        3 + (page.photometric == PHOTOMETRIC.SEPARATED),
    )
    levels = (samples >> 8 * (samples.itemsize - 1)).astype(np.uint8)
    image = Image.frombytes(mode, samples.shape[1::-1], levels[..., :count].tobytes())
    return np.dstack([np.asarray(image.convert("RGB")), levels[..., count:]])


def _over_the_full_range(samples: np.ndarray, bits: int) -> np.ndarray:
    """Give integers as uint8 or uint16, with any other depth stretched to fill that."""
    if samples.dtype.kind == "f":
        return samples
    if samples.dtype.kind == "i" or samples.itemsize > 2:
        if samples.min() < 0 or samples.max() > np.iinfo(np.uint16).max:
            raise ValueError("its integers are negative, or need more than 16 bits")
        return samples.astype(np.uint16 if samples.itemsize > 1 else np.uint8)
    if samples.dtype.kind not in "ub":
        raise ValueError(f"its samples, {samples.dtype}, are unsupported")
    dtype = np.dtype(np.uint16 if bits > 8 else np.uint8)
    if bits == 8 * dtype.itemsize:
        return samples
    return in_type(samples * ((256**dtype.itemsize - 1) / (2**bits - 1)), dtype)


def _still(page: TiffPage, path: Path, number: int) -> Still:
    layout, inches = Layout.of(page), _INCHES.get(RESUNIT(page.resolutionunit))
    across, down = page.resolution[:: -1 if turn_of(page)[0] else 1]
    is_inks = page.photometric in (PHOTOMETRIC.SEPARATED, PHOTOMETRIC.CIELAB)
    return Still(
        path,
        icc_profile=None if is_inks else page.iccprofile,
        dpi=(across / inches, down / inches) if inches and min(across, down) > 1 else None,
        page=number,
        extras=("further channels",) * (len(layout.extras) > bool(layout.alpha)),
    )
