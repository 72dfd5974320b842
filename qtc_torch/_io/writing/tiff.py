"""A TIFF of any depth in one strip, with the tags and the compression of its original."""

import io
from pathlib import Path

import numpy as np
from PIL import Image, TiffImagePlugin, TiffTags

from ..frames import Still

_NUMBERS = {info.name: number for number, info in TiffTags.TAGS_V2.items()}
# These say how the pixels are stored, or point into the old file. The pixels are upright now.
_OF_THE_PIXELS = {
    *(254, 255, 256, 257, 258, 259, 262, 266, 273, 274, 277, 278, 279, 280, 281, 284, 288, 289),
    *(292, 293, 297, 317, 320, 322, 323, 324, 325, 330, 332, 333, 334, 338, 339, 340, 341, 347),
    *range(512, 533),
    _NUMBERS["ICCProfile"],
}
_DIRECTORIES = (34665, 34853)  # the tags that point to the EXIF and GPS directories
_INTEROPERABILITY = 40965  # a tag in EXIF that points to another
_LOSSLESS = {5: "tiff_lzw", 8: "tiff_adobe_deflate", 32946: "tiff_deflate", 32773: "packbits"}
_UNCOMPRESSED = 1  # a value of the Compression tag
_FLOATS = 3  # a value of the SampleFormat tag


def encoded(channels: np.ndarray, still: Still, original: Path | None) -> bytes:
    height, width, count = channels.shape
    directory = TiffImagePlugin.ImageFileDirectory_v2(prefix=b"II")
    compression = _copy_tags(original, directory) if original else _UNCOMPRESSED
    strip = channels.astype(channels.dtype.newbyteorder("<")).tobytes()
    if compression != _UNCOMPRESSED:
        strip = _compressed(strip, height, _LOSSLESS[compression])
    dpi = None if original else still.dpi
    tags = {
        "ImageWidth": width,
        "ImageLength": height,
        "BitsPerSample": (8 * channels.itemsize,) * count,
        "SampleFormat": (_FLOATS,) * count if channels.dtype.kind == "f" else None,
        "Compression": compression,
        "PhotometricInterpretation": 2 if count > 2 else 1,
        "PlanarConfiguration": 1,
        "StripOffsets": 0,  # Pillow adds the directory's own length
        "SamplesPerPixel": count,
        "RowsPerStrip": height,
        "StripByteCounts": len(strip),
        "ExtraSamples": None if count % 2 else 2,
        "ICCProfile": still.icc_profile,
        "XResolution": dpi and dpi[0],
        "YResolution": dpi and dpi[1],
        "ResolutionUnit": dpi and 2,
    }
    directory.update({_NUMBERS[name]: value for name, value in tags.items() if value is not None})
    file = io.BytesIO()
    directory.save(file)
    return file.getvalue() + strip


def _copy_tags(original: Path, directory: TiffImagePlugin.ImageFileDirectory_v2) -> int:
    """Gives its compression, if that is lossless."""
    with original.open("rb") as file:
        image = TiffImagePlugin.TiffImageFile(file)
        tags = image.tag_v2
        for number in tags.keys() - _OF_THE_PIXELS:
            if number in _DIRECTORIES:
                inner = dict(image.getexif().get_ifd(number))
                inner.pop(_INTEROPERABILITY, None)
                directory[number] = inner
            else:
                directory.tagtype[number] = tags.tagtype[number]
                directory[number] = tags[number]
        compression = tags.get(_NUMBERS["Compression"])
    return compression if compression in _LOSSLESS else _UNCOMPRESSED


def _compressed(strip: bytes, height: int, method: str) -> bytes:
    """These methods see only bytes, so Pillow can pack any depth as a wider 8-bit grey picture."""
    file = io.BytesIO()
    as_grey = Image.frombytes("L", (len(strip) // height, height), strip)
    as_grey.save(file, "TIFF", compression=method, strip_size=len(strip))
    file.seek(0)
    tags = TiffImagePlugin.ImageFileDirectory_v2(file.read(8))
    file.seek(tags.next)
    tags.load(file)
    (start,), (size,) = tags[_NUMBERS["StripOffsets"]], tags[_NUMBERS["StripByteCounts"]]
    return file.getvalue()[start : start + size]
