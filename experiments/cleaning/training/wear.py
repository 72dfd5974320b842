"""Generated damage. Each kind takes ``(T, 3, H, W)`` from 0 to 1, and gives it back damaged."""

import functools
import math
from collections.abc import Callable

import numpy as np
import torch
from PIL import Image, ImageDraw
from scipy import ndimage
from torch import Tensor

from .dice import Dice
from .optics import defocused

Damage = Callable[[Tensor, Dice], Tensor]

_OUTLINES = 6000  # distinct shapes of dirt
_FINE = 3  # outlines are drawn this many times too large


def dirt(pictures: Tensor, dice: Dice, amount: float = 1, vivid: bool = False) -> Tensor:
    """Dust, hair and blotches: from one in the shot to hundreds, and from faint to opaque.

    It is ``vivid`` where it has taken some of a colour film's three layers, and not the others.
    """
    frames, _, height, width = pictures.shape
    count = amount * frames * (dice.scale(12, 110) if dice.chance(0.75) else dice.scale(0.5, 12))
    focus, faintest, dark_share = dice.between(0, 1), dice.scale(0.06, 0.6), dice.between(-0.1, 1.1)
    softness = 0 if dice.chance(0.15) else 1  # dirt on the scanner's glass is crisp
    enlargement = 1 if dice.chance(0.85) else dice.between(1.3, 2.6)
    worn = pictures.numpy().copy()
    for _ in range(math.ceil(count / enlargement**2)):
        outline = _outline(dice.whole(0, _OUTLINES))
        if count < 4 * frames and dice.chance(0.3):
            outline = _blot(dice)
        if enlargement > 1:
            outline = ndimage.zoom(outline, enlargement, order=1)
        spread = softness * enlargement * (0.2 + 1.2 * focus * dice.scale(0.5, 1.3))
        outline = ndimage.gaussian_filter(outline, spread)
        tone = dice.between(0, 0.15) if dice.chance(dark_share) else dice.between(0.8, 1)
        colour = (tone + 0.4 * dice.chance(0.08) * dice.normal(3, 1, 1)).clamp(0, 1).numpy()
        if vivid and dice.chance(0.8):
            colour = (dice.uniform(3, 1, 1) * 1.6 - 0.3).clamp(0, 1).numpy()
        top, left = (dice.whole(0, side - 1) - len(outline) // 2 for side in (height, width))
        place = worn[
            dice.whole(0, frames - 1),
            :,
            max(top, 0) : top + len(outline),
            max(left, 0) : left + len(outline),
        ]
        opacity = outline[max(-top, 0) :, max(-left, 0) :][: place.shape[1], : place.shape[2]]
        place += min(dice.scale(faintest, 1.2), 1) * opacity * (colour - place)
    if dice.chance(0.06):  # single pixels, as a weak signal leaves
        hit = dice.uniform(frames, 1, height, width) < dice.scale(1e-4, 4e-3)
        return torch.where(hit, dice.uniform(*pictures.shape), torch.from_numpy(worn))
    return torch.from_numpy(worn)


def dropouts(pictures: Tensor, dice: Dice) -> Tensor:
    """Streaks along the rows of a tape. Some last, and jump about as they do."""
    frames, _, height, width = pictures.shape
    worn, columns = pictures.clone(), torch.arange(width)
    for _ in range(math.ceil(dice.scale(4, 50))):
        lasts = dice.chance(0.1)
        row, rows = dice.whole(0, height - 1), dice.pick((1, 1, 1, 2, 2, 3, 4))
        left, length = dice.whole(-40, width - 8), dice.scale(40 if lasts else 8, 300)
        tone = dice.pick((0.05, 0.9, 0.95, 1, dice.between(0, 1)))
        fading, strength = dice.between(0, 0.9), min(dice.between(0.4, 1.5), 1)
        for frame in range(frames) if lasts else [dice.whole(0, frames - 1)]:
            if lasts and dice.chance(0.15):
                continue
            top = max(row + lasts * dice.whole(-2, 2), 0)
            along = (columns - left - lasts * dice.whole(-12, 12)) / length
            opacity = strength * (1 - fading * along) * ((along >= 0) & (along < 1))
            snow = dice.chance(0.3) * 0.2 * dice.normal(len(worn[0, 0, top : top + rows]), width)
            worn[frame, :, top : top + rows].lerp_((tone + snow).clamp(0, 1), opacity)
    return pictures + defocused(worn - pictures, dice.scale(0.1, 0.6))


def lone_blots(pictures: Tensor, dice: Dice) -> Tensor:
    """A few crisp, opaque blots in a film that is otherwise clean."""
    frames, _, height, width = pictures.shape
    worn = pictures.clone()
    for _ in range(dice.whole(1, 4)):
        blot = torch.from_numpy(
            _blot(dice) if dice.chance(0.7) else _outline(dice.whole(0, _OUTLINES))
        )
        top, left = (dice.whole(0, max(side - len(blot), 0)) for side in (height, width))
        place = worn[dice.whole(0, frames - 1), :, top : top + len(blot), left : left + len(blot)]
        tone = dice.between(0, 0.1) if dice.chance(0.6) else dice.between(0.9, 1)
        place.lerp_(torch.tensor(tone), blot[: place.shape[1], : place.shape[2]])
    return worn


def noise_band(pictures: Tensor, dice: Dice) -> Tensor:
    """Rows of streaks, where a tape is creased or mistracks. It rolls through a few frames."""
    frames, _, height, width = pictures.shape
    worn, rows, grain = pictures.clone(), dice.whole(3, 18), dice.scale(2, 40)
    top, roll = dice.whole(0, height - rows), dice.sign() * dice.scale(1, 30)
    first, cover = dice.whole(0, frames - 1), dice.between(-0.3, 2.5)
    brightness, contrast = dice.between(0.35, 0.9), dice.between(0.15, 0.7)
    for frame in range(first, min(first + dice.whole(1, 5), frames)):
        start = round(top + roll * (frame - first)) % (height - rows)
        snow, gaps = dice.field(2 * rows, 1, (1, width), grain).view(2, rows, width)
        opacity = (4 * (gaps + cover)).clamp(0, 1)
        worn[frame, :, start : start + rows].lerp_(
            (brightness + contrast * snow).clamp(0, 1), opacity
        )
    return worn


def any_dropouts(pictures: Tensor, dice: Dice) -> Tensor:
    return (noise_band if dice.chance(0.35) else dropouts)(pictures, dice)


def any_dirt(pictures: Tensor, dice: Dice, amount: float = 1) -> Tensor:
    return dirt(pictures, dice, amount, vivid=dice.chance(0.15))


def scratches(pictures: Tensor, dice: Dice, faintest: float = 0.07) -> Tensor:
    """Lines down the film: faint or strong, whole or broken, brief or lasting, still or not."""
    frames, _, height, width = pictures.shape
    rows, time = torch.arange(height)[:, None], torch.arange(frames).view(-1, 1, 1, 1)
    for _ in range(int(dice.scale(1, 6))):
        steps = dice.scale(0.06, 2) * dice.normal(frames, 1, 1, 1)
        centre = dice.between(0, width) + (steps.cumsum(0) if dice.chance(0.7) else steps)
        centre = centre + dice.sign() * dice.scale(0.001, 0.03) * (rows - height / 2)
        centre = centre + dice.chance(0.3) * 0.5 * dice.field(frames, 1, (height, 1), 80)
        offset = (torch.arange(width) - centre) / dice.scale(0.4, 1.8)
        profile = (-0.5 * offset.square().pow_(dice.pick((1, 1, 1, 3)))).clamp_(min=-20).exp_()
        varying = dice.field(frames if dice.chance(0.85) else 1, 1, (height, 1), dice.scale(8, 90))
        unevenness = max(dice.between(-0.3, 1.1), 0)
        strength = dice.scale(faintest, 1) * (1 + unevenness * varying).clamp(0, 1.5)
        if dice.chance(0.15):
            strength = strength * ((time - dice.whole(0, frames - 1)).abs() <= dice.whole(0, 3))
        if dice.chance(0.2):
            strength = (
                strength * (dice.sign() * (rows - dice.between(0.2, 0.8) * height) / 8).sigmoid()
            )
        tone = dice.between(0, 0.12) if dice.chance(0.5) else dice.between(0.85, 1)
        colour = (tone + dice.chance(0.12) * 0.3 * dice.normal(3, 1, 1)).clamp(0, 1)
        pictures = torch.lerp(pictures, colour, (strength * profile).clamp_(max=1))
    return pictures


def _blot(dice: Dice) -> np.ndarray:
    """A drop, a punched hole or a scrap of tape. Without these, all that is regular is scene."""
    radii = dice.scale(1.5, 14) * np.array([1, dice.scale(0.4, 1)])
    reach = math.ceil(radii[0] + 4)
    y, x = np.mgrid[-reach : reach + 1, -reach : reach + 1]
    angle = dice.between(0, math.pi) * dice.chance(0.5)
    along, across = (
        x * math.cos(angle) + y * math.sin(angle),
        y * math.cos(angle) - x * math.sin(angle),
    )
    distance = np.linalg.norm([along / radii[0], across / radii[1]], dice.pick((2, 2, np.inf)), 0)
    return ((1 - distance) * radii[1] * dice.scale(0.3, 8) + 0.5).clip(0, 1).astype(np.float32)


@functools.cache
def _outline(number: int) -> np.ndarray:
    """A square of opacities, with a margin for blur."""
    dice = Dice(number, 2)
    style = dice.between(0, 1)
    is_hair = style > 0.85
    radius = (
        dice.scale(3, 30)
        if is_hair
        else dice.scale(3, 20)
        if style < 0.05
        else dice.scale(0.6, 3.5)
    )
    side = 2 * math.ceil(1.6 * radius + 4)
    canvas = Image.new("L", (_FINE * side,) * 2)
    draw, middle, radius = ImageDraw.Draw(canvas), _FINE * side / 2, _FINE * radius
    if is_hair:
        heading = math.pi / 2 if dice.chance(0.25) else dice.between(0, math.tau)
        headings = heading + dice.generator.normal(0, dice.scale(0.01, 0.6), 12).cumsum()
        points = (radius / 5 * np.stack([np.cos(headings), np.sin(headings)], 1)).cumsum(0)
        points += middle - points.mean(0)
        draw.line(points.flatten().tolist(), 255, dice.whole(2, 7), "curve")
    else:
        for piece in range(dice.pick((1, 1, 1, 2, 4))):
            angles = np.linspace(0, math.tau, dice.whole(5, 14), endpoint=False)
            radii = radius * np.exp(dice.generator.normal(0, dice.between(0.05, 0.4), len(angles)))
            points = (
                np.stack([np.cos(angles), np.sin(angles) * dice.scale(0.4, 1)], 1) * radii[:, None]
            )
            centre = middle + bool(piece) * dice.generator.normal(0, 0.7 * radius, 2)
            corners = (points / (1 + piece / 2) + centre).flatten().tolist()
            draw.polygon(corners, 255 if dice.chance(0.85) else dice.whole(60, 200), 255, 3)
        canvas = canvas.rotate(dice.between(0, 180))
    opacity = np.asarray(canvas.reduce(_FINE), np.float32) / 255
    return (
        ndimage.gaussian_filter(opacity, radius / _FINE / 4)
        if dice.chance(0.15) and not is_hair
        else opacity
    )
