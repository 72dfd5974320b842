"""Texture for what no frame shows, copied in patches from the rest of the picture.

From coarse to fine, each patch of the hole takes its nearest whole patch elsewhere, and the
patches vote (Wexler, Shechtman and Irani 2007). The search is one matrix product.
"""

import torch
from torch import Tensor
from torch.nn.functional import fold, pad, unfold

from ...._base.devices import batch_size
from ...._vision.filters import blur, detail, enlarged, pooled
from ...._vision.morphology import eroded, true_indices
from ...._vision.pyramids import pyramid_fill

# Tuned by eye, on large holes in 432×240 clips.
_SIDE, _STRIDE = 8, 4
_ROUNDS = 2  # at each scale
_MOST_SOURCES = 6000
_ROUGHNESS_WEIGHT = 4.0  # without it, flat patches match everything and the fill goes smooth
_GUESS_WEIGHT = 0.3  # of a filled pixel, against an observed one


def synthesised(picture: Tensor, known: Tensor, scales: int) -> Tensor:
    """``(1, 3, H, W)``, with the rough fill where it is not ``known`` replaced by patches."""
    sure = blur(known, 2) ** 8
    measured = detail(picture, 1).abs().mean(1, keepdim=True)
    roughness = pyramid_fill(blur(measured * sure, 2), blur(sure, 2))
    return _at_scale(torch.cat([picture, _ROUGHNESS_WEIGHT * roughness], 1), known, scales)[:, :3]


def _at_scale(image: Tensor, known: Tensor, scales: int) -> Tensor:
    if scales > 1 and min(image.shape[-2:]) >= 6 * _SIDE:
        coarse = _at_scale(pooled(image, 2), (pooled(known, 2) == 1).to(known.dtype), scales - 1)
        image = enlarged(coarse, 2, image.shape[-2:]).lerp(image, known)
    height, width = image.shape[-2:]
    sources = _whole_patches(image, known)
    if not len(sources):
        return image
    # Padded, so that the grid of patches covers every pixel.
    extra = [_SIDE // 2, _SIDE // 2 + -width % _STRIDE, _SIDE // 2, _SIDE // 2 + -height % _STRIDE]
    image, known = pad(image, extra, "replicate"), pad(known, extra, "replicate")
    shares = unfold(known, _SIDE, stride=_STRIDE)[0].T
    holes = true_indices(shares.amin(1) < 1)
    weights = (shares.index_select(0, holes) + _GUESS_WEIGHT).repeat(1, image.shape[1])
    for _ in range(_ROUNDS):
        patches = unfold(image, _SIDE, stride=_STRIDE)[0].T
        nearest = _nearest(patches.index_select(0, holes), weights, sources)
        image = _voted(patches.index_copy(0, holes, nearest), image).lerp(image, known)
    return image[..., _SIDE // 2 :, _SIDE // 2 :][..., :height, :width]


def _whole_patches(image: Tensor, known: Tensor) -> Tensor:
    """``(N, C · side²)``: patches that hold no missing pixel, thinned evenly if they are many."""
    _, channels, height, width = image.shape
    half = _SIDE // 2
    clear = eroded(pad(known[0, 0] == 1, (1, 1, 1, 1)), half)[1:-1, 1:-1]
    centres = true_indices(clear)
    count = min(len(centres), _MOST_SOURCES)
    picked = torch.arange(count, device=image.device) * len(centres) // max(count, 1)
    steps = torch.arange(-half, half, device=image.device)
    pixels = centres.index_select(0, picked)[:, None] + (steps[:, None] * width + steps).flatten()
    gathered = image.reshape(channels, height * width).index_select(1, pixels.flatten())
    return gathered.view(channels, count, _SIDE**2).transpose(0, 1).flatten(1)


def _nearest(patches: Tensor, weights: Tensor, sources: Tensor) -> Tensor:
    """For each patch, the source at the least weighted squared distance."""
    terms = torch.cat([sources.square(), -2 * sources], 1).T
    queries = torch.cat([weights, weights * patches], 1)
    parts = queries.split(batch_size(patches, cpu=512, gpu=4096))
    return sources.index_select(0, torch.cat([(part @ terms).argmin(1) for part in parts]))


def _voted(patches: Tensor, like: Tensor) -> Tensor:
    """A narrow window lets the nearest patch speak for a pixel; an even vote would blur."""
    steps = torch.arange(_SIDE, device=like.device, dtype=like.dtype)
    taper = torch.sin((steps + 0.5) * (torch.pi / _SIDE)) ** 6
    window = (taper[:, None] * taper).flatten()
    votes = torch.cat([patches * window.repeat(like.shape[1]), window.expand(len(patches), -1)], 1)
    sums = fold(votes.T[None], like.shape[-2:], _SIDE, stride=_STRIDE)
    return sums[:, :-1] / sums[:, -1:]
