"""Working from coarse scales to fine."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate


def pyramid_fill(weighted: Tensor, weights: Tensor) -> Tensor:
    """``weighted / weights`` for ``(N, C, H, W)``, from coarser scales where weights are low."""
    mean = weighted / weights.clamp(min=1e-20)
    if max(weighted.shape[-2:]) == 1:
        return mean
    kernel = [min(2, size) for size in weighted.shape[-2:]]
    coarse = pyramid_fill(*(4 * avg_pool2d(x, kernel, ceil_mode=True) for x in (weighted, weights)))
    coarse = interpolate(coarse, weighted.shape[-2:], mode="bilinear")
    return torch.lerp(coarse, mean, weights.clamp(max=1))
