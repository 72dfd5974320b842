"""How a NUT stream ends. It states no length, but should close with an index or its headers."""

MAGIC = b"nut/multimedia container\0"
HEAD_BYTES = 2**20  #: enough to hold the headers
TAIL_BYTES = 12  #: the end of an index: its length and a checksum
INDEX = bytes.fromhex("4e58dd672f23e64e")  #: the start code of an index
UNCLOSED = "without NUT's index: its writer was either stopped, or told to write none"

_SYNCPOINT = bytes.fromhex("4e4be4adeeca4569")


def headers_in(head: bytes) -> bytes:
    return head[len(MAGIC) : max(head.find(_SYNCPOINT), 0)]


def is_closed(head: bytes, tail: bytes, after_frames: int) -> bool:
    """``after_frames`` is how many bytes follow the last frame."""
    index_length = int.from_bytes(tail[:8])
    return TAIL_BYTES < index_length <= after_frames or headers_in(head).endswith(tail)
