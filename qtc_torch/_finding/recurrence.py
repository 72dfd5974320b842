"""Recognising what looks like dirt in one frame but is seen again in others.

A ball is too small and fast for the motion to follow, but surprises all along a straight path
through the frames around. A blinking light comes back at the same place. Dirt does neither.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import conv2d, pad

from .._base.devices import batch_size
from .._vision.blobs import Blobs
from .._vision.filters import greatest, pooled
from .._vision.morphology import true_indices
from .._vision.tracking import Places, squares

# Tuned on thrown balls, falling leaves and blinking lights over the paper's clips.
_PATCH, _SCALES = 10, 4  # a blob is looked for at the scale at which it fits a patch
_FASTEST, _BEND = 16, 2  # pixels a frame at that scale, and the most that a path may stray
_FINEST_PIXELS = 300 * 200  # in larger frames, even a small thing can move further


class Recurrence(NamedTuple):
    """For each blob, how unlike it its best match is, as a share of its own contrast."""

    on_a_path: Tensor
    in_place: Tensor
    on_either_side: Tensor


def recurrence(blobs: Blobs, grey: Tensor, excess: Tensor) -> Recurrence:
    """``grey`` and ``excess`` are ``(T, 1, H, W)``, on one scale."""
    frame = blobs.greatest(blobs.places.frame)
    (top, bottom), (left, right) = ((blobs.least(x), blobs.greatest(x)) for x in blobs.places[1:])
    extent = (bottom - top).maximum(right - left) + 1
    levels = (extent / (_PATCH - 3)).log2().ceil().clamp(0, _SCALES - 1)
    mask = blobs.mask_of(torch.ones_like(frame, dtype=torch.bool)).to(grey.dtype)
    layers, results = torch.cat([grey, excess, mask], 1), grey.new_ones(3, blobs.count)
    for level in range(_SCALES):
        layers = pooled(layers, 2) if level else layers
        planes = [plane.contiguous() for plane in layers.unbind(1)]
        reach = _FASTEST * (2 if level == 0 and grey[0].numel() > _FINEST_PIXELS else 1)
        for batch in true_indices(levels == level).split(batch_size(grey, cpu=64, gpu=1024)):
            if len(batch):
                centre = ((a + b).take(batch) >> (level + 1) for a, b in ((top, bottom), (left, right)))
                corners = Places(frame.take(batch), *(x - _PATCH // 2 + 1 for x in centre))
                results.index_copy_(1, batch, _best_matches(*planes, corners, reach))
    return Recurrence(*results)


def _best_matches(grey: Tensor, excess: Tensor, mask: Tensor, corners: Places, reach: int) -> Tensor:
    look, _ = squares(grey, corners, _PATCH)
    surprise, _ = squares(excess, corners, _PATCH)
    inside, _ = squares(mask, corners, _PATCH)
    # A match has the same tone inside, and surprises in the same outline.
    outline = greatest(inside, 1)
    contrast = (inside * surprise.square()).sum((1, 2), keepdim=True) + 1e-9
    terms = ((grey, look, inside), (excess, surprise, outline / 2))

    def distances(frames: Tensor, radius: int) -> Tensor:
        """``(F, N, 2 radius + 1, 2 radius + 1)`` for ``(F, N)`` frames."""
        row, column = ((x - radius).repeat(len(frames)) for x in corners[1:])
        total = torch.zeros_like(contrast)
        for pictures, template, weight in terms:
            area, _ = squares(pictures, Places(frames.flatten(), row, column), _PATCH + 2 * radius)
            area = area.unflatten(0, frames.shape)
            total = total + conv2d(area.square(), weight[:, None], groups=len(weight))
            total -= 2 * conv2d(area, (weight * template)[:, None], groups=len(weight))
            total += (weight * template.square()).sum((1, 2), keepdim=True)
        return total / contrast

    length, time = len(grey), corners.frame
    at_an_end, inward = (time == 0) | (time == length - 1), torch.where(time == length - 1, -1, 1)
    one, other = distances(torch.stack([time + inward, torch.where(at_an_end, time + 2 * inward, time - 1)]), reach)
    # At a shot's end the second step is twice the first, and may be out of reach.
    slack = -greatest(-other, _BEND)
    onward = pad(slack[:, ::2, ::2], (reach // 2,) * 4, value=0.0)
    path = one.maximum(torch.where(at_an_end[:, None, None], onward, slack.flip(1, 2)))
    others = (time + torch.arange(1, length, device=time.device)[:, None]) % length
    in_place = distances(others, 1).amin((0, 2, 3))
    return torch.stack([path.amin((1, 2)), in_place, one.minimum(other).amin((1, 2))])
