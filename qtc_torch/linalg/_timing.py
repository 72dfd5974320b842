"""Timing the two routes to the thresholding on the device at hand."""

import time
from collections.abc import Callable

import torch
from torch import Tensor

from .._base.devices import synchronize

_fastest: dict[tuple[object, ...], str] = {}


def route_seconds(run: Callable[[str], object], device: torch.device) -> dict[str, float]:
    """The second of two runs of each route, as the first loads the libraries."""
    seconds = {}
    for route in ("svd", "gram", "svd", "gram"):
        synchronize(device)
        began = time.perf_counter()
        run(route)
        synchronize(device)
        seconds[route] = time.perf_counter() - began
    return seconds


def fastest_route(matrix: Tensor, run: Callable[[str], object]) -> str:
    """Timed once in a process for each device, type and rough size of matrix."""
    key = (matrix.device, matrix.dtype, *(side.bit_length() for side in matrix.shape[-2:]))
    if key not in _fastest:
        seconds = route_seconds(run, matrix.device)
        _fastest[key] = min(seconds, key=seconds.__getitem__)
    return _fastest[key]
