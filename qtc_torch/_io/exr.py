"""The header of an OpenEXR file, of which FFmpeg gives and takes almost nothing."""

import struct
import zlib
from typing import NamedTuple

import numpy as np

# These say how the pixels are stored, so they belong to whoever stored them.
_STORAGE = (b"channels", b"compression", b"lineOrder", b"tiles", b"type", b"chunkCount", b"version")
_WINDOWS = (b"dataWindow", b"displayWindow")
_FIRST_HEADER = 8  # the byte at which it starts, after a magic number and the flags
_IN_PARTS = 0x10  # a flag in the sixth byte
_ZLIB = (b"\2", b"\3", b"\5")  # the compressions ZIPS, ZIP and PXR24
_LARGEST_BLOCK = 2**26  # bytes that are decompressed to check one
_HALF = 1  # the type of a channel with two bytes to a sample; the others have four


class Header(NamedTuple):
    attributes: dict[bytes, tuple[bytes, bytes]]  #: the type and the value of each
    end: int

    @classmethod
    def of(cls, content: bytes, at: int = _FIRST_HEADER) -> "Header":
        """Raises ValueError if it is cut short."""
        attributes = {}
        while (name := _string(content, at)) != b"":
            kind = _string(content, at + len(name) + 1)
            at += len(name) + len(kind) + 2
            size = int.from_bytes(content[at : at + 4], "little")
            attributes[name], at = (kind, content[at + 4 : at + 4 + size]), at + 4 + size
        return cls(attributes, at + 1)

    @property
    def channels(self) -> dict[bytes, int]:
        """The bytes in a sample of each channel, by its name."""
        listed, sizes, at = self.attributes.get(b"channels", (b"", b"\0"))[1], {}, 0
        while (name := _string(listed, at)) != b"":
            sizes[name] = 2 if listed[at + len(name) + 1] == _HALF else 4
            at += len(name) + 17
        return sizes

    def may_be_raw(self, size: int) -> bool:
        """Say whether a block of this many bytes could be whole rows, or pixels of a tile."""
        left, _, right, _ = struct.unpack("<4i", self.attributes[b"dataWindow"][1])
        pixels = 1 if b"tiles" in self.attributes else right - left + 1
        return size % (pixels * sum(self.channels.values())) == 0


def extras_in(content: bytes, channels: int) -> tuple[str, ...]:
    """Name what a file holds besides the ``channels`` of its first part that were decoded."""
    first, *others = _headers(content)
    return ("further channels",) * (len(first.channels) > channels) + ("further parts",) * bool(
        others
    )


def check_whole(content: bytes) -> None:
    """Raise ValueError for a block that is absent or corrupt, which FFmpeg decodes as black."""
    headers, in_parts = _headers(content), bool(content[5] & _IN_PARTS)
    at, table_end = headers[-1].end + in_parts, len(content)
    while at < table_end:  # the table of blocks ends where the first block begins
        block, at = int.from_bytes(content[at : at + 8], "little"), at + 8
        table_end = min(table_end, block)
        part = int.from_bytes(content[block : block + 4], "little") if in_parts else 0
        if block < at or part >= len(headers):
            raise ValueError("it was not written to its end")
        is_tiled = b"tiles" in headers[part].attributes
        start = block + 4 * in_parts + (20 if is_tiled else 8)
        size = int.from_bytes(content[start - 4 : start], "little")
        if start + size > len(content):
            raise ValueError("it is cut short")
        _check_block(content[start : start + size], headers[part])


def _check_block(block: bytes, header: Header) -> None:
    """Only zlib has a checksum. A block that it would not have shrunk is stored as it is."""
    is_zlib = header.attributes.get(b"compression", (b"", b""))[1] in _ZLIB
    if is_zlib and not header.may_be_raw(len(block)):
        try:
            zlib.decompressobj().decompress(block, _LARGEST_BLOCK)
        except zlib.error:
            raise ValueError("one of its blocks is corrupt") from None


def _headers(content: bytes) -> list[Header]:
    headers = [Header.of(content)]
    while content[5] & _IN_PARTS and (following := Header.of(content, headers[-1].end)).attributes:
        headers.append(following)
    return headers


def with_attributes_of(original: bytes, fresh: bytes) -> tuple[bytes, list[str]]:
    """``fresh``, which is in scan lines, under the other's attributes; and what that loses."""
    old, new = Header.of(original), Header.of(fresh)
    kept = {name: item for name, item in old.attributes.items() if name not in _STORAGE + _WINDOWS}
    own = {name: item for name, item in new.attributes.items() if name in _STORAGE + _WINDOWS}
    header = fresh[:4] + (2 | 0x400 * any(len(name) > 31 for name in kept)).to_bytes(4, "little")
    for name, (kind, value) in (own | kept).items():
        header += name + b"\0" + kind + b"\0" + struct.pack("<I", len(value)) + value
    header += b"\0"
    # The table gives the place in the file of each block, and ends where the first begins.
    first_block = int.from_bytes(fresh[new.end : new.end + 8], "little")
    places = np.frombuffer(fresh[new.end : first_block], "<i8") + (len(header) - new.end)
    losses = ["data window"] * any(old.attributes.get(n) != own[n] for n in _WINDOWS)
    return header + places.astype("<i8").tobytes() + fresh[first_block:], losses


def _string(content: bytes, start: int) -> bytes:
    return content[start : content.index(b"\0", start)]
