"""Working from coarse scales to fine."""

import torch
from torch import Tensor

from .filters import enlarged, pooled


def pyramid_fill(weighted: Tensor, weights: Tensor) -> Tensor:
    """``weighted / weights`` for ``(N, C, H, W)``, from coarser scales where weights are low."""
    return _filled(torch.cat([weighted, weights], 1), weighted.shape[1])


def _filled(both: Tensor, channels: int) -> Tensor:
    weighted, weights = both[:, :channels], both[:, channels:]
    mean = weighted / weights.clamp(min=1e-20)
    if max(both.shape[-2:]) == 1:
        return mean
    coarse = _filled(pooled(both, 2).mul_(4), channels)
    return torch.lerp(enlarged(coarse, 2, both.shape[-2:]), mean, weights.clamp(max=1))
