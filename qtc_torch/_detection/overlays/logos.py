"""The parts of a fixed logo that the network misses in some frames, or in all.

A logo is the same in every frame, so the frames of a block are taken together. Beside what the
network has marked, a steady patch is the logo's if the scene changes all round it, or if it has the
colour of the marked strokes and stands out as they do.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from ..._vision.filters import blur
from ..._vision.morphology import anywhere, dilated, eroded
from ..._vision.pyramids import pyramid_fill

_FEWEST_FRAMES = 7  # from which anything can be called fixed
_MOST_FRAMES = 16  # that are used for that
# Tuned on logos over thirty shots, and on the same shots with captions, and with neither.
_STEADY = 14 / 255  # of white: the range that a codec leaves in a fixed pixel
_RESTLESS = 2.5  # times that, which the scene around a patch must have
_CHANGING = 0.25  # the share of the scene around the box that must change
_AROUND = 3  # pixels from a patch at which the scene is looked at
_CONTRAST = 25 / 255  # of white: by how much ink differs from the scene around it
_OVER_THE_SCENE = 3.0  # and how many times the scene's own roughness
_MOSTLY_STEADY = 0.5  # the share of the strokes beside a remnant that must be steady
_SAME_INK = 0.6  # of a remnant's contrast, within which it has the colour of the strokes beside it
_REMNANT_REACH = 4  # pixels from the mask within which remnants are sought
_PART_REACH = 0.5  # of the box's shorter side: how far a part may lie from the marked ones
_HALO = 2  # pixels by which what is added is grown
_FEWEST_PIXELS = 6  # in a part
_FIXED_SHARE = 0.15  # of the marked pixels, halo and all, that are steady if it is a logo
_SHOWING = 0.7  # the share of the added pixels in which a frame must look as the others do


class Fixed(NamedTuple):
    """What holds still in some frames. Each is ``(1, C, h, w)``."""

    picture: Tensor  #: their median
    is_steady: Tensor
    patches: Tensor  #: the steady patches in a changing scene, numbered from 1
    reach: int

    def beside(self, frame: Tensor, marked: Tensor) -> Tensor:
        """Give what belongs with the pixels that are marked in a frame."""
        is_alike = (frame - self.picture).abs_().amax(1, keepdim=True) < 2 * _STEADY
        steady = self.is_steady & is_alike
        if not anywhere(marked & steady):
            return torch.zeros_like(marked)
        near = dilated(marked & steady, self.reach)
        parts = torch.isin(self.patches, self.patches[near]) & (self.patches > 0)
        parts &= (parts & is_alike).sum() > _SHOWING * parts.sum()
        parts &= (steady & marked).sum() > _FIXED_SHARE * marked.sum()
        added = (parts | _remnants(self.picture, marked | parts, steady)) & ~marked
        return dilated(added, _HALO)


def fixed_in(crops: Sequence[Tensor], inside: Tensor) -> Fixed | None:
    """Find what is fixed in ``(1, 3, h, w)`` frames, where the mask allows."""
    if len(crops) < _FEWEST_FRAMES:
        return None
    ordered = torch.cat(list(crops[:: -(-len(crops) // _MOST_FRAMES)])).sort(0).values
    few = len(ordered) // 8
    # Chroma is subsampled, so in a thin stroke it changes with the scene.
    ranges = (ordered[-1 - few] - ordered[few]).mean(0).cpu().numpy()
    box = inside[0, 0].cpu().numpy()
    is_steady = torch.from_numpy(ranges < _STEADY).to(inside.device) & inside
    patches = torch.from_numpy(_patches(ranges, box)).to(inside.device)[None, None]
    reach = round(_PART_REACH * min(box.any(0).sum(), box.any(1).sum()))
    return Fixed(ordered[len(ordered) // 2, None], is_steady, patches, reach)


def _patches(ranges: np.ndarray, box: np.ndarray) -> np.ndarray:
    """Number the steady patches that lie wholly in the box, with the scene changing around them."""
    # In the box, subtitles that come and go would pass for a scene that changes.
    if box.all() or np.mean(ranges[~box] > _STEADY) < _CHANGING:
        return np.zeros(box.shape, np.int32)
    labels, _ = ndimage.label(ranges < _STEADY)
    for label, (rows, columns) in enumerate(ndimage.find_objects(labels), 1):
        area = tuple(slice(max(s.start - _AROUND, 0), s.stop + _AROUND) for s in (rows, columns))
        own = labels[area] == label
        around = ndimage.maximum_filter(own, 2 * _AROUND + 1) & (ranges[area] >= _STEADY)
        if (
            own.sum() < _FEWEST_PIXELS
            or not box[area][own].all()
            or not around.any()
            or np.median(ranges[area][around]) < _RESTLESS * _STEADY
        ):
            labels[area][own] = 0
    return labels


def _remnants(picture: Tensor, marked: Tensor, steady: Tensor) -> Tensor:
    """Find the ink that is left just outside the mask."""
    near = dilated(marked, _REMNANT_REACH)
    clear = (~near).to(picture.dtype)
    scene = pyramid_fill(blur(picture * clear, 2), blur(clear, 2))
    contrast = (picture - scene).abs().amax(1, keepdim=True)
    roughness = pyramid_fill(blur(contrast.square() * clear, 2), blur(clear, 2)).sqrt()
    stands_out = steady & (contrast > _CONTRAST) & (contrast > _OVER_THE_SCENE * roughness)
    inked = (stands_out & eroded(marked, 1)) * contrast**4
    ink = blur(picture * inked, _REMNANT_REACH) / (blur(inked, _REMNANT_REACH) + 1e-12)
    is_ink = (picture - ink).abs().amax(1, keepdim=True) < _SAME_INK * contrast
    # Strokes that come and go are a subtitle's, and what is steady between them is the scene.
    strokes = (marked & (contrast > _CONTRAST)) | (marked & ~steady)
    shares = blur(torch.cat([strokes & steady, strokes], 1).to(picture.dtype), _REMNANT_REACH)
    return near & stands_out & is_ink & (shares[:, :1] > _MOSTLY_STEADY * shares[:, 1:])
