"""Sparing the kernel: a solver frees and asks again for the same large blocks at every step.

This changes the whole process, so the command does it and the library does not.
"""

import contextlib
import ctypes
import gc
import importlib
import os
import sys

_M_TRIM_THRESHOLD = -1  # a parameter of mallopt, from glibc's malloc.h
_M_MMAP_THRESHOLD = -3  # another
_M_ARENA_MAX = -8  # and another
_LARGEST_FROM_HEAP = (32 * 2**20, 64 * 2**20)  # bytes; glibc before 2.35 refuses the second
_KEPT_FREE = 384 * 2**20  # bytes of freed memory that are not given back to the system


def reuse_memory() -> None:
    """Call it before torch is imported. Settings in the environment are left as they are."""
    # Torch then asks for huge pages, and a large block costs 512 times fewer page faults.
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    if sys.platform != "linux" or any(name.startswith("MALLOC_") for name in os.environ):
        return
    with contextlib.suppress(AttributeError):  # not glibc
        mallopt = ctypes.CDLL(None).mallopt
        for size in _LARGEST_FROM_HEAP:
            mallopt(_M_MMAP_THRESHOLD, size)
        # A thread's own arena gives its memory back at once, whatever the thresholds say.
        mallopt(_M_ARENA_MAX, 1)
        mallopt(_M_TRIM_THRESHOLD, _KEPT_FREE)


def import_torch() -> None:
    """Its million objects live as long as the process, so the collector need never walk them."""
    gc.disable()
    try:
        importlib.import_module("torch")
        gc.freeze()
    finally:
        gc.enable()
