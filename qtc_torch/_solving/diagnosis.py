"""Small problems that show whether a device computes what the CPU does, and how fast."""

import time
from collections.abc import Iterator
from typing import Any

import torch

from .. import damage, linalg
from .._base.devices import synchronize
from .completion import complete

_SIZES = ((144, 176), (288, 352))
# Matching patches is discrete, so rounding moves that method further than the others.
_CASES: tuple[tuple[str, dict[str, Any], float], ...] = (
    ("smooth", {"time_weight": 3.0}, 0.1),
    ("qt-rnns2", {"route": "svd", "beta": 2.0}, 0.2),
    ("qt-rnns2", {"route": "gram", "beta": 2.0}, 0.2),
    ("qt-nonlocal", {"effort": "fast"}, 1.5),
)


def differences(device: torch.device) -> Iterator[tuple[str, float, float]]:
    """Each case's name, its RMS difference from the CPU in grey levels, and the most allowed."""
    t, y, x, c = torch.meshgrid(*map(torch.arange, (8.0, 40.0, 48.0, 3.0)), indexing="ij")
    video = 128 + 60 * torch.sin((x + t) / 4 + c) * torch.cos(y / 5) + 30 * torch.sin(x * y / 200)
    observed = damage.random_pixels(video.shape, 0.4)
    for method, options, limit in _CASES:
        expected = complete(video, observed, method, "cpu", dtype=torch.float64, **options).video
        found = complete(video, observed, method, device, **options).video
        name = f"{method} {options.get('route', '')}"
        yield name, float((found - expected).square().mean().sqrt()), limit


def route_times(device: torch.device) -> Iterator[tuple[str, dict[str, float]]]:
    generator = torch.Generator().manual_seed(0)
    for height, width in _SIZES:
        slices = (0.02 * torch.randn(20, height, width, 4, generator=generator)).to(device)
        seconds = {}
        for route in ("svd", "gram"):
            linalg.svt(slices[:2], 0.3, route=route)  # loads the libraries
            synchronize(device)
            began = time.perf_counter()
            linalg.svt(slices, 0.3, route=route)
            synchronize(device)
            seconds[route] = time.perf_counter() - began
        yield f"{width}x{height}", seconds
