"""Which missing pixels no frame shows, however the scene moves. A fill can only invent those."""

import torch
from torch import Tensor

from .filters import pooled
from .flow import Smoothness, flows_of, warp
from .holes import persistent_part
from .regions import bounds

_SMOOTHNESS = Smoothness(stiffness=1e-4, sweeps=4, outlier=0.04)  # set by judgement
_CONTEXT, _CELL = 32, 2  # pixels


def unseen(video: Tensor, known: Tensor, white: float) -> Tensor:
    """``(T, H, W)``, for a filled ``(T, H, W, 3)`` and the mask that it was filled from."""
    lasting = persistent_part(~known)
    if len(video) == 1 or not (places := lasting.any(0).cpu().numpy()).any():
        return lasting
    box = (slice(None), *bounds(places, 1, _CONTEXT, places.shape))
    reliable = known[box][:, None].float()
    grey = video[box].float().mean(-1)[:, None].nan_to_num_(0, 0, 0) / white
    flows = flows_of(pooled(grey, _CELL), pooled(reliable, _CELL), smoothness=_SMOOTHNESS)
    forward, backward = (
        _CELL
        * way.repeat_interleave(_CELL, 2).repeat_interleave(_CELL, 3)[
            ..., : grey.shape[2], : grey.shape[3]
        ]
        for way in flows
    )
    earlier, later = _shown(reliable, backward), _shown(reliable.flip(0), forward.flip(0)).flip(0)
    lasting[box] &= ~(earlier | later)[:, 0]
    return lasting


def _shown(known: Tensor, to_the_last: Tensor) -> Tensor:
    """Whether each pixel's path back through the frames meets a known one."""
    shares = [known[:1]]
    for own, flow in zip(known[1:], to_the_last, strict=True):
        shares.append(own.maximum(warp(shares[-1], flow[None], outside="zeros")))
    return torch.cat(shares) > 0.5
