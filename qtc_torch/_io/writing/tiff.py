"""Writing a TIFF with the tags, the compression and the further channels of its original."""

import io
import struct
from collections.abc import Iterator
from typing import Any

import numpy as np
import tifffile
from PIL import Image, TiffImagePlugin
from tifffile import COMPRESSION, DATATYPE, EXTRASAMPLE, TiffPage, TiffTag

from .. import orientation
from ..frames import Still
from ..reading import tiff

# These say how the old pixels were stored, or point into the old file.
_OF_THE_STORAGE = {
    *(254, 255, 256, 257, 258, 259, 262, 266, 273, 277, 278, 279, 284, 288, 289, 292, 293, 297),
    *(317, 320, 322, 323, 324, 325, 330, 332, 333, 334, 338, 339, 347, 400, 32997, 32998, 40965),
    *range(512, 533),
}
# These describe the old pixels: their orientation, their extremes, and Photoshop's layers.
_OF_THE_OLD_PIXELS = {orientation.TAG, 280, 281, 340, 341, 37724}
_WRITTEN_BY_TIFFFILE = {282, 283, 296, 34675}  # the resolution, and the colour profile
_DESCRIPTION = 270  # a tag, in which some programs record the shape of the whole stack
_DIRECTORIES = (34665, 34853)  # the tags that point to the EXIF and GPS directories
_INTEROPERABILITY = 40965  # a tag in EXIF that points to another
_PHOTOSHOP = 34377  # the tag of Photoshop's resources
# Its records of layers, its two kinds of thumbnail, and its own copies of EXIF and XMP.
_STALE_RESOURCES = {1024, 1026, 1069, 1072, 1033, 1036, 1058, 1059, 1060}
_LOSSLESS = (
    COMPRESSION.LZW,
    COMPRESSION.ADOBE_DEFLATE,
    COMPRESSION.DEFLATE,
    COMPRESSION.PACKBITS,
    COMPRESSION.ZSTD,
    COMPRESSION.LZMA,
)


def encoded(channels: np.ndarray, still: Still, is_original: bool) -> bytes:
    """Encode ``(H, W, 1 to 4)``. The file of ``still`` is a model for it if it ``is_original``."""
    if not is_original:
        extras = () if channels.shape[-1] % 2 else (EXTRASAMPLE.UNASSALPHA,)
        unit = "inch" if still.dpi else None
        return _written(channels, extras, still, resolution=still.dpi, resolutionunit=unit)
    with tiff.opened_pages(still.path) as pages:
        page = pages[still.page]
        layout, is_turned = tiff.Layout.of(page), tiff.turn_of(page) != orientation.UPRIGHT
        is_reshaped = is_turned or len(pages) > 1
        directories = _directories(page)
        # Tifffile writes no further directory, so a tag with the number before holds its place.
        places = [(code - 1, DATATYPE.LONG, 1, 0) for code in directories]
        content = _written(
            _among_the_old_samples(channels, page, layout),
            layout.extras,
            still,
            extratags=[*_tags_to_keep(page, is_reshaped), *places],
            **_storage_of(page),
        )
    return _with_directories(content, directories)


def _written(samples: np.ndarray, extras: tuple[int, ...], still: Still, **more: Any) -> bytes:
    file, count = io.BytesIO(), samples.shape[-1]
    tifffile.imwrite(
        file,
        samples if count > 1 else samples[..., 0],
        photometric="rgb" if count - len(extras) == 3 else "minisblack",
        planarconfig="contig" if count > 1 else None,
        extrasamples=extras or None,
        iccprofile=still.icc_profile,
        software=False,
        metadata=None,
        maxworkers=1,
        **more,
    )
    return file.getvalue()


def _among_the_old_samples(channels: np.ndarray, page: TiffPage, layout: tiff.Layout) -> np.ndarray:
    """Put the changed pixels into the page's own samples, premultiplied if those are."""
    if not layout.is_premultiplied and len(layout.shown) == layout.colours + len(layout.extras):
        return channels
    samples = np.array(tiff.samples_of(page))
    changed = (channels != tiff.straight_channels(samples, layout)).any(-1)
    pixels, values = samples[changed], channels[changed]
    if layout.is_premultiplied:
        values[:, :-1] = tiff.in_type(values[:, :-1] * tiff.coverage(values[:, -1:]), values.dtype)
    pixels[:, layout.shown] = values
    samples[changed] = pixels
    return samples


def _storage_of(page: TiffPage) -> dict[str, Any]:
    is_lossless = page.compression in _LOSSLESS
    resolution = [page.tags.valueof(code) for code in (282, 283)]
    is_stated = all(isinstance(ratio, tuple) and all(ratio) for ratio in resolution)
    return {
        "byteorder": page.parent.byteorder,
        "compression": page.compression if is_lossless else None,
        "predictor": is_lossless and page.predictor != 1,
        "resolution": tuple(resolution[:: -1 if tiff.turn_of(page)[0] else 1])
        if is_stated
        else None,
        "resolutionunit": page.resolutionunit if is_stated else None,
    }


def _tags_to_keep(page: TiffPage, is_reshaped: bool) -> Iterator[tuple[int, int, int, Any]]:
    dropped = {*_OF_THE_STORAGE, *_OF_THE_OLD_PIXELS, *_WRITTEN_BY_TIFFFILE, *_DIRECTORIES}
    if is_reshaped and (page.is_shaped or page.is_imagej or page.is_ome):
        dropped.add(_DESCRIPTION)
    for tag in page.tags.values():
        if tag.code in dropped or tag.dtype in (DATATYPE.IFD, DATATYPE.IFD8):
            continue
        value: Any = _bytes_of(tag)
        if tag.code == tiff.XMP:
            value = orientation.without_orientation(value)
        elif tag.code == _PHOTOSHOP:
            value = b"".join(_current_resources(value))
        elif tag.dtype in (DATATYPE.RATIONAL, DATATYPE.SRATIONAL):  # tifffile miscounts their bytes
            value = struct.unpack(
                f"{page.parent.byteorder}{2 * tag.count}{tag.dataformat[-1]}", value
            )
        if value:
            yield tag.code, tag.dtype, tag.count, value
            dropped.add(tag.code)  # a file may have a tag twice


def _bytes_of(tag: TiffTag) -> bytes:
    file = tag.parent.filehandle
    file.seek(tag.valueoffset)
    return file.read(tag.valuebytecount)


def _current_resources(block: bytes) -> Iterator[bytes]:
    """Split Photoshop's resources, and leave out those that show or describe the old pixels."""
    at = 0
    while len(block) - at >= 12:
        data = at + 6 + (block[at + 6] + 2) // 2 * 2 + 4  # after a padded name, and a length
        end = data + (int.from_bytes(block[data - 4 : data]) + 1) // 2 * 2
        if int.from_bytes(block[at + 4 : at + 6]) not in _STALE_RESOURCES:
            yield block[at:end]
        at = end


def _directories(page: TiffPage) -> dict[int, dict[int, Any]]:
    """Read the EXIF and GPS directories through Pillow, which can write them again."""
    if not (codes := [code for code in _DIRECTORIES if code in page.tags]):
        return {}
    exif = Image.Exif()
    page.parent.filehandle.seek(0)
    exif.load(page.parent.filehandle.read())
    found = {code: dict(exif.get_ifd(code)) for code in codes}
    for entries in found.values():
        entries.pop(_INTEROPERABILITY, None)
    return {code: entries for code, entries in found.items() if entries}


def _with_directories(content: bytes, directories: dict[int, dict[int, Any]]) -> bytes:
    """Append each directory, and make the tag that holds its place point to it."""
    if not directories:
        return content
    patched = bytearray(content)
    with tifffile.TiffFile(io.BytesIO(content)) as written:
        for code, entries in directories.items():
            patched += bytes(len(patched) % 2)
            entry = written.pages.first.tags[code - 1].offset
            pointer = code, DATATYPE.LONG, 1, len(patched)
            struct.pack_into(f"{written.byteorder}HHII", patched, entry, *pointer)
            directory = TiffImagePlugin.ImageFileDirectory_v2(prefix=content[:2], group=code)
            directory.update(entries)
            patched += directory.tobytes(len(patched))
    return bytes(patched)
