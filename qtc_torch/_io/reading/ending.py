"""Judging how a container's file ends: whole, cut short, or in a way that cannot be told."""

from pathlib import Path

from ..._base.warning import warn
from .. import nut
from .opening import opened
from .timeline import packets
from .truncation import ends_in_mid_packet, is_truncated, truncated_error

_PADDING = 2**10  # bytes; any at all show that a packet wanted more


def check_ending(path: Path, allow_truncated: bool) -> bool:
    """Say whether the file is cut short, and refuse it if that is not allowed."""
    with path.open("rb") as file:
        is_cut, is_doubtful = is_truncated(file), ends_in_mid_packet(file)
        file.seek(0)
        head = file.read(nut.HEAD_BYTES)
    if head.startswith(nut.MAGIC):
        is_cut = _nut_is_cut(path, head, allow_truncated)
    if is_cut and not allow_truncated:
        raise truncated_error(path)
    if is_doubtful and not allow_truncated:
        warn(
            f"{path} ends inside a packet: it is a recording that was stopped, or it is truncated",
        )
    return is_cut


def _nut_is_cut(path: Path, head: bytes, allow_truncated: bool) -> bool:
    """NUT states no length. It closes with an index, or else must end with a whole packet."""
    size = path.stat().st_size
    with path.open("rb") as file:
        file.seek(max(size - nut.TAIL_BYTES, 0))
        tail = file.read()
        file.seek(max(size - int.from_bytes(tail[:8]), 0))
        if file.read(len(nut.INDEX)) == nut.INDEX or nut.headers_in(head).endswith(tail):
            return False
    # FFmpeg shortens a packet to what is there without a sign, so it is given more to read.
    with opened(path, _PADDING) as container:
        spans = ((one.pos or 0, one.size) for one in packets(container) if one.size)
        end = max((start + length for start, length in spans if start < size), default=0)
    if end == size and not allow_truncated:
        warn(f"{path} ends {nut.UNCLOSED}")
    return end != size
