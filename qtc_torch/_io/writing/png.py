"""PNG's chunks: carrying over those that describe a picture."""

import struct
import zlib
from collections.abc import Iterator

from ..frames import Still

_SIGNATURE = 8  # bytes before a file's first chunk
# Made anew with the pixels. EXIF is too, as it has lost its orientation.
_OF_THE_PIXELS = (b"IHDR", b"PLTE", b"IDAT", b"IEND", b"tRNS", b"hIST", b"eXIf")
_OF_ANIMATION = (b"acTL", b"fcTL", b"fdAT")
_OF_THE_PIXEL_FORMAT = (b"sBIT", b"bKGD")


def described(fresh: bytes, still: Still, original: bytes | None) -> bytes:
    """``fresh`` with the gamma, profile and text of the ``original`` PNG, or else of ``still``."""
    header, *own = _chunks(fresh)
    kept = [b"eXIf" + still.exif.removeprefix(b"Exif\0\0")] if still.exif else []
    if original:
        old_header, *old = _chunks(original)
        dropped = _OF_THE_PIXELS + _OF_ANIMATION + _OF_THE_PIXEL_FORMAT * (old_header != header)
        kept += [chunk for chunk in old if chunk[:4] not in dropped]
    elif still.icc_profile:
        kept.append(b"iCCPICC profile\0\0" + zlib.compress(still.icc_profile))
    kinds = {chunk[:4] for chunk in kept}
    own = [c for c in own if c[:4] in _OF_THE_PIXELS or not original]
    chunks = [header, *kept, *(chunk for chunk in own if chunk[:4] not in kinds)]
    framed = (struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    return fresh[:_SIGNATURE] + b"".join(framed)


def _chunks(content: bytes) -> Iterator[bytes]:
    """Each with its name, and without its length and checksum."""
    at = _SIGNATURE
    while at + 12 <= len(content):
        end = at + 8 + int.from_bytes(content[at : at + 4])
        yield content[at + 4 : end]
        at = len(content) if content[at + 4 : at + 8] == b"IEND" else end + 4
