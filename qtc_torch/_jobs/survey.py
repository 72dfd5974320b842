"""One cheap pass over a damaged clip, which finds any fault in it before solving starts."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._base.arrays import Scale, observed_range
from .._io.marks import DamagedClip
from .._vision.shots import ShotFinder


@dataclass(frozen=True)
class Survey:
    shape: tuple[int, int, int]
    dtype: torch.dtype
    scale: Scale
    missing: list[float]  #: the missing share of each frame
    finder: ShotFinder
    digest: str  #: of the observed pixels and the mask, whatever files they came from


def tensors(clip: DamagedClip) -> Iterator[tuple[Tensor, Tensor]]:
    for frame, observed in clip:
        yield torch.from_numpy(frame.pixels), torch.from_numpy(observed)


def survey(clip: DamagedClip) -> Survey:
    digest, finder, missing = hashlib.sha256(), ShotFinder(), []
    lowest = highest = 0.0
    for frame, observed in tensors(clip):
        low, high = observed_range(frame[None], observed[None])
        lowest, highest = min(lowest, low), max(highest, high)
        finder.add(frame, observed)
        missing.append(1 - int(observed.count_nonzero()) / observed.numel())
        digest.update(np.where(observed.numpy(), frame.numpy(), 0).tobytes())
        digest.update(np.packbits(observed.numpy()).tobytes())
    if not any(finder.seen):
        raise ValueError("every pixel is marked as missing; are --missing and --observed swapped?")
    shape = (len(missing), frame.shape[0], frame.shape[1])
    digest.update(f"{shape} {frame.dtype}".encode())
    scale = Scale.of(lowest, highest, frame.dtype)
    return Survey(shape, frame.dtype, scale, missing, finder, digest.hexdigest())
