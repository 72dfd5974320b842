"""The header of an OpenEXR file, of which FFmpeg gives and takes almost nothing."""

import struct
from typing import NamedTuple

import numpy as np

# These say how the pixels are stored, so they belong to whoever stored them.
_STORAGE = (b"channels", b"compression", b"lineOrder", b"tiles", b"type", b"chunkCount", b"version")
_WINDOWS = (b"dataWindow", b"displayWindow")


class Header(NamedTuple):
    attributes: dict[bytes, tuple[bytes, bytes]]  #: the type and the value of each
    end: int

    @classmethod
    def of(cls, content: bytes) -> "Header":
        """Raises ValueError if it is cut short."""
        attributes, at = {}, 8
        while (name := _string(content, at)) != b"":
            kind = _string(content, at + len(name) + 1)
            at += len(name) + len(kind) + 2
            size = int.from_bytes(content[at : at + 4], "little")
            attributes[name], at = (kind, content[at + 4 : at + 4 + size]), at + 4 + size
        return cls(attributes, at + 1)

    @property
    def channels(self) -> list[bytes]:
        listed, names, at = self.attributes.get(b"channels", (b"", b"\0"))[1], [], 0
        while (name := _string(listed, at)) != b"":
            names.append(name)
            at += len(name) + 17
        return names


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
    losses = ["further channels"] * (len(old.channels) > len(new.channels))
    losses += ["data window"] * any(old.attributes.get(n) != own[n] for n in _WINDOWS)
    return header + places.astype("<i8").tobytes() + fresh[first_block:], losses


def _string(content: bytes, start: int) -> bytes:
    return content[start : content.index(b"\0", start)]
