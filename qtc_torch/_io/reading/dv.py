"""The macroblocks of a DV frame that the deck could not read, and filled from another frame.

A frame is a row of 80-byte blocks, and each video block holds one macroblock. Its STA field, the
upper half of its fourth byte, is 0 unless there was an error. The macroblocks are shuffled over
the picture, so that a fault on the tape does not hit one place.
"""

from typing import NamedTuple

import numpy as np

_WIDTH = 720  # pixels across a standard-definition frame
_BLOCK = 80  # bytes in a DIF block
_BLOCKS_IN_A_SEQUENCE = 150  # DIF blocks
_VIDEO = 4  # the section type of a video block
_VIDEO_BLOCKS = 135  # how many of them a sequence has
# Five blocks in a row make a segment. Each comes from a superblock in this column, so many rows on.
_COLUMNS = np.array([2, 1, 3, 0, 4])  # of superblocks, for each block of a segment
_ROWS_ON = np.array([2, 6, 8, 0, 4])  # rows of superblocks, for each block of a segment
_CHANNELS = {"yuv411p": 1, "yuv420p": 1, "yuv422p": 2}


class Concealed(NamedTuple):
    blocks: int
    where: np.ndarray  #: ``(H, W)``


def concealed_in(
    packet: bytes | memoryview, width: int, height: int, layout: str
) -> Concealed | None:
    """None if there are none, or if the frame is not standard-definition DV or DVCPRO."""
    sequences, channels = height // 48, _CHANNELS.get(layout, 0)
    count = channels * sequences * _BLOCKS_IN_A_SEQUENCE
    if width != _WIDTH or height not in (480, 576) or not count or len(packet) != count * _BLOCK:
        return None
    heads = np.frombuffer(packet, np.uint8).reshape(count, _BLOCK)[:, :4].astype(int)
    flagged = np.flatnonzero(
        (heads[:, 0] >> 5 == _VIDEO) & (heads[:, 2] < _VIDEO_BLOCKS) & (heads[:, 3] >> 4 > 0)
    )
    if not len(flagged):
        return None
    channel, sequence = np.divmod(flagged // _BLOCKS_IN_A_SEQUENCE, sequences)
    place, member = np.divmod(heads[flagged, 2], 5)
    rows, columns = (
        channels * ((sequence + _ROWS_ON[member]) % sequences) + channel,
        _COLUMNS[member],
    )
    where = np.zeros((height, width), bool)
    for superblock in zip(rows.tolist(), columns.tolist(), place.tolist(), strict=True):
        where[
            _in_411(*superblock)
            if layout == "yuv411p"
            else _in_squares(*superblock, 16 // channels)
        ] = True
    return Concealed(len(flagged), where)


def _in_squares(row: int, column: int, place: int, tall: int) -> tuple[slice, slice]:
    """A superblock is nine macroblocks by three, each 16 pixels wide."""
    across, down = _snaking(place, 3)
    return _region(tall * (3 * row + down), 16 * (9 * column + across), tall, 16)


def _in_411(row: int, column: int, place: int) -> tuple[slice, slice]:
    """A superblock is four and a half macroblocks of 32×8 by six. The last half is of squares."""
    across, down = _snaking(place + 3 * (column % 2), 6)
    left = 32 * (9 * column // 2 + across)
    if left + 32 > _WIDTH:
        return _region(48 * row + 16 * down, left, 16, 16)
    return _region(48 * row + 8 * down, left, 8, 32)


def _snaking(place: int, rows: int) -> tuple[int, int]:
    """Down one column, and up the next."""
    across, down = divmod(place, rows)
    return across, rows - 1 - down if across % 2 else down


def _region(top: int, left: int, height: int, width: int) -> tuple[slice, slice]:
    return slice(top, top + height), slice(left, left + width)
