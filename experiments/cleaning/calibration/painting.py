"""Painting outlines of real dust and hair over clean frames."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from scipy import ndimage
from torch import Tensor

from ..training.dice import Dice

_MARGIN = 5  # pixels around an outline, into which it can be blurred
_FEWEST_PIXELS = 3  # in an outline
_SPARSEST = 30_000  # pixels of a frame for each speck, in the cleanest shot
_DENSEST = 2_000  # the same in the dirtiest
_HEAVY = (1_000, 5_000)  # the range of that where the dirt is heavy
_FAINTEST = 0.15  # the opacity of the faintest speck
_VIVID_SHOTS = 0.15  # the share of shots whose dirt is vivid by chance


def outlines_in(folder: Path) -> list[np.ndarray]:
    """Cut each speck out of a folder's pictures, in which dirt is white and the rest is black."""
    outlines = []
    for path in sorted(folder.glob("*.png")):
        with Image.open(path) as picture:
            sheet = np.asarray(picture.convert("L"), np.float32) / 255
        if (sheet > 0).mean() > 0.5:
            raise ValueError(f"{path} is mostly not black: draw the dirt in white on black")
        labels, _ = ndimage.label(sheet > 0, np.ones((3, 3)))
        for label, box in enumerate(ndimage.find_objects(labels), 1):
            if (inside := labels[box] == label).sum() >= _FEWEST_PIXELS:
                outlines.append(np.pad(sheet[box] * inside, _MARGIN))
    if not outlines:
        raise ValueError(f"{folder} holds no .png with outlines of dirt")
    return outlines


def paint_dirt(
    pictures: Tensor,
    dice: Dice,
    outlines: Sequence[np.ndarray],
    heavy: bool = False,
    vivid: bool = False,
) -> Tensor:
    """Stamp outlines on ``(T, 3, H, W)`` frames, each with its own opacity, tone and focus.

    ``heavy`` dirt is dense, crisp and nearly opaque. ``vivid`` dirt has taken only some layers
    of a colour film, as that of a few other shots has too.
    """
    frames, _, height, width = pictures.shape
    count = math.ceil(
        frames * height * width / dice.scale(*(_HEAVY if heavy else (_DENSEST, _SPARSEST)))
    )
    defocus, dark_share = dice.between(0.3, 0.7 if heavy else 1.3), dice.between(0.2, 0.9)
    is_vivid = dice.chance(_VIVID_SHOTS) or vivid
    worn = pictures.numpy().copy()
    for _ in range(count):
        outline = np.rot90(dice.pick(outlines)[:: dice.sign()], dice.whole(0, 3))
        opacity = ndimage.gaussian_filter(outline, defocus * dice.between(0.8, 1.2))
        opacity *= min(dice.scale(0.45 if heavy else _FAINTEST, 1.1), 1)
        colour = np.full((3, 1, 1), dice.between(0, 0.12), np.float32)
        if is_vivid:
            colour = (1.6 * dice.uniform(3, 1, 1) - 0.3).clamp(0, 1).numpy()
        elif not dice.chance(dark_share):
            colour = 1 - colour
        top, left = (dice.whole(-_MARGIN, side - _MARGIN - 1) for side in (height, width))
        opacity = opacity[max(-top, 0) : height - top, max(-left, 0) : width - left]
        rows = slice(max(top, 0), max(top, 0) + opacity.shape[0])
        columns = slice(max(left, 0), max(left, 0) + opacity.shape[1])
        place = worn[dice.whole(0, frames - 1), :, rows, columns]
        place += opacity * (colour - place)
    return torch.from_numpy(worn)
