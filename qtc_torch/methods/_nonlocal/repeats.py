"""Frames that only show a picture again, holes and all. Such a picture is filled once."""

import numpy as np
import torch
from torch import Tensor

from ..._vision.morphology import dilated, true_counts, true_indices
from ..._vision.regions import runs

_MOST_REPEATS = 5  # a mask that lasts longer is an overlay
_RIM = 3
_ALIKE = 3 / 255  # around the holes: what a codec leaves between two showings. Set by judgement


def first_showings(video: Tensor, known: Tensor) -> np.ndarray:
    """For each of ``(T, H, W, 3)``, the frame that first shows its picture; as a rule, itself."""
    counts, firsts = true_counts(known).cpu().numpy(), np.arange(len(video))
    as_damaged = (counts[1:] == counts[:-1]) & (counts[1:] > 0) & (counts[1:] < known[0].numel())
    for run in runs(as_damaged) if as_damaged.any() else ():
        frames = slice(run.start, run.stop + 1)
        if run.stop - run.start <= _MOST_REPEATS:
            for later, repeats in enumerate(_repeat(video[frames], known[frames]), run.start + 1):
                firsts[later] = firsts[later - repeats]
    return firsts


def _repeat(video: Tensor, known: Tensor) -> list[bool]:
    """Whether each frame after the first has the holes of the one before, and their rims."""
    rim = true_indices(dilated(~known[0], _RIM) & known[0])
    apart = video.flatten(1, 2).index_select(1, rim).diff(dim=0).abs_().mean((1, 2))
    same_holes = (known[1:] == known[:-1]).flatten(1).all(1)
    return torch.logical_and(same_holes, apart < _ALIKE).tolist()
