"""PNG's chunks: carrying over those that still describe the picture."""

import struct
import zlib
from collections.abc import Iterator

from ..frames import Still
from ..orientation import without_orientation

_SIGNATURE = 8  # bytes before a file's first chunk
# Made anew with the pixels. EXIF is too, as it has lost its orientation.
_OF_THE_PIXELS = (b"IHDR", b"PLTE", b"IDAT", b"IEND", b"tRNS", b"eXIf")
# These are marked as unsafe to copy, but say how to read any pixels: a repair leaves them true.
_OF_THE_COLOURS = (b"gAMA", b"cHRM", b"sRGB", b"iCCP", b"cICP", b"mDCV", b"cLLI")
_OF_THE_SCALE = (b"pCAL", b"sCAL", b"sTER")
_OF_THE_PIXEL_FORMAT = (b"sBIT", b"bKGD")
_TEXTS = (b"tEXt", b"zTXt", b"iTXt")
_XMP = b"iTXtXML:com.adobe.xmp\0"
# The keywords under which ImageMagick keeps further copies of the orientation.
_WITH_ORIENTATION = (
    b"Raw profile type exif",
    b"Raw profile type APP1",
    b"Raw profile type xmp",
    b"exif:Orientation",
    b"tiff:Orientation",
)


def described(fresh: bytes, still: Still, original: bytes | None) -> bytes:
    """Give ``fresh`` the gamma, profile and text of the ``original`` PNG, or else of ``still``."""
    header, *own = _chunks(fresh)
    kept = [b"eXIf" + still.exif.removeprefix(b"Exif\0\0")] if still.exif else []
    if original:
        old_header, *old = _chunks(original)
        copied = (
            chunk for chunk in old if _may_be_copied(chunk[:4], old_header[12:] == header[12:])
        )
        kept += filter(None, map(_upright, copied)) if still.was_turned else copied
    elif still.icc_profile:
        kept.append(b"iCCPICC profile\0\0" + zlib.compress(still.icc_profile))
    kinds = {chunk[:4] for chunk in kept}
    own = [c for c in own if c[:4] in _OF_THE_PIXELS or not original]
    chunks = [header, *kept, *(chunk for chunk in own if chunk[:4] not in kinds)]
    framed = (struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    return fresh[:_SIGNATURE] + b"".join(framed)


def _may_be_copied(kind: bytes, has_same_format: bool) -> bool:
    """A last letter in lower case marks a chunk that does not depend on the pixels."""
    is_safe = kind[:1].islower() and kind[3:].islower() and kind not in _OF_THE_PIXELS
    return (
        is_safe or kind in _OF_THE_COLOURS + _OF_THE_SCALE + _OF_THE_PIXEL_FORMAT * has_same_format
    )


def _upright(chunk: bytes) -> bytes | None:
    """Take the orientation out of a chunk of text, since the pixels have been turned."""
    if chunk.startswith(_XMP):
        is_compressed, fields = chunk[len(_XMP)], chunk[len(_XMP) + 2 :]
        try:
            text = fields.split(b"\0", 2)[2]  # after a language and a translated keyword
            text = zlib.decompress(text) if is_compressed else text
        except (IndexError, zlib.error):
            return None
        return _XMP + bytes(4) + without_orientation(text)
    return None if chunk[:4] in _TEXTS and chunk[4:].startswith(_WITH_ORIENTATION) else chunk


def _chunks(content: bytes) -> Iterator[bytes]:
    """Give each chunk with its name, and without its length and checksum."""
    at = _SIGNATURE
    while at + 12 <= len(content):
        end = at + 8 + int.from_bytes(content[at : at + 4])
        yield content[at + 4 : end]
        at = len(content) if content[at + 4 : at + 8] == b"IEND" else end + 4
