"""Noticing a file that was cut short, which FFmpeg reads to its end without complaint."""

import os
from pathlib import Path
from typing import IO


def is_truncated(file: IO[bytes]) -> bool:
    """Whether the container's own structure runs past the end of the file."""
    size = file.seek(0, os.SEEK_END)
    head = _read(file, 0, 256)
    if head.startswith(b"\x1a\x45\xdf\xa3"):
        return _matroska_end(head) > size
    if head.startswith(b"RIFF"):
        claimed = int.from_bytes(head[4:8], "little")
        return claimed != 0xFFFFFFFF and 8 + claimed > size
    if head.startswith(b"GIF8"):
        return b"\x00;" not in _read(file, max(size - 4, 0), 4)
    if head[4:8] in (b"ftyp", b"moov", b"wide", b"mdat"):
        return _boxes_end(file, size) > size
    return False


def truncated_error(path: Path) -> ValueError:
    return ValueError(
        f"{path} is truncated: it ends before its header says it should; "
        "--allow-truncated takes the frames that are there"
    )


def _matroska_end(head: bytes) -> int:
    start = head.find(b"\x18\x53\x80\x67") + 4
    if not 4 <= start < len(head):
        return 0
    length, width = ebml_number(head, start)
    unknown = 2 ** (7 * width) - 1
    return 0 if length == unknown else start + width + length


def ebml_number(data: bytes, start: int) -> tuple[int, int]:
    """A variable-width integer of Matroska, and its width, which its leading zeros give."""
    width = 9 - data[start].bit_length()
    return int.from_bytes(data[start : start + width]) % 2 ** (7 * width), width


def _boxes_end(file: IO[bytes], size: int) -> int:
    end = 0
    while end + 8 <= size:
        header = _read(file, end, 16)
        length = int.from_bytes(header[:4])
        length = int.from_bytes(header[8:]) if length == 1 else length
        # Phones append data of their own after the last box.
        if length < 8 or (end + length > size and header[4:8] not in (b"mdat", b"moov", b"moof")):
            break
        end += length
    return end


def _read(file: IO[bytes], offset: int, count: int) -> bytes:
    file.seek(offset)
    return file.read(count)
