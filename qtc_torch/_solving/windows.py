"""Overlapping windows in time, and blending their results."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._base.arrays import rounded
from .._base.spans import fade, overlapping
from .._vision.cuts import CutDetector

_OVERLAP = 4  # frames that two windows share


class Window(NamedTuple):
    frames: range
    weights: tuple[float, ...]
    shot: range


def overlap_of(window: int) -> int:
    return min(_OVERLAP, window // 3)


def lay_out(cuts: CutDetector, longest: int) -> list[Window]:
    overlap = overlap_of(longest)
    windows = []
    for shot in cuts.shots():
        spans = overlapping(shot.start, shot.stop, longest, overlap)
        for span in spans:
            seen = torch.tensor(cuts.seen[span.start : span.stop], device="cpu")
            if not seen.any():
                raise ValueError(
                    f"nothing is observed in frames {span.start} to {span.stop - 1}, a whole "
                    "window: choose a longer window, or leave those frames out"
                )
            # Lost frames at a window's end are extrapolated; a neighbour may interpolate them.
            between = (seen.cumsum(0) > 0) & (seen.flip(0).cumsum(0).flip(0) > 0)
            weights = fade(span, shot, overlap)
            weights = weights.where(between, 1e-4 * weights)
            windows.append(Window(span, tuple(weights.tolist()), shot))
    return windows


def blended(parts: list[Tensor], weights: list[float]) -> Tensor:
    """The weighted mean of what each window gives for the missing values of one frame."""
    if len(parts) == 1:
        return parts[0]
    stacked = torch.stack([part.cpu().double() for part in parts])
    shares = stacked.new_tensor(weights) / sum(weights)
    mean = (stacked * shares[:, None]).sum(0)
    # A pixel that every window kept must stay bit for bit, and a mean might round it.
    return rounded(stacked[0].where((stacked == stacked[0]).all(0), mean), parts[0].dtype)
