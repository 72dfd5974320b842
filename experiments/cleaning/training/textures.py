"""Still pictures with the statistics of real ones: "dead leaves", buildings, drawings and skies."""

import functools
import math
import string
from collections.abc import Callable

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from .dice import Dice

SIDE = 320  #: pixels a side of a texture
_DRAWN = 2 * SIDE  # and then halved, which smooths the edges

Colour = tuple[int, ...]
Palette = Callable[[], Colour]


@functools.lru_cache(160)
def texture(seed: int, number: int, lettered: bool) -> Tensor:
    """``(1, 3, SIDE, SIDE)``, from 0 to 1. Only a ``lettered`` one may hold text."""
    dice = Dice(seed, number, 1)
    palette = _palette(dice)
    canvas = Image.new("RGB", (_DRAWN, _DRAWN), palette())
    painters = [_leaves] * 4 + [_buildings] * 3 + [_strands, _strands, _pattern, _points]
    for _ in range(dice.whole(1, 3)):
        dice.pick(painters + [_print] * lettered)(ImageDraw.Draw(canvas), dice, palette)
    picture = torch.from_numpy(np.array(canvas.reduce(2))).permute(2, 0, 1)[None] / 255
    return picture if dice.chance(0.2) else _lit(picture, dice)


def fractal(dice: Dice, size: tuple[int, int], slope: float) -> Tensor:
    """``(1, 1, H, W)`` of unit variance, whose spectrum falls as the frequency to the ``slope``."""
    frequency = torch.hypot(torch.fft.fftfreq(size[0])[:, None], torch.fft.rfftfreq(size[1]))
    spectrum = torch.fft.rfft2(dice.normal(*size)) / (frequency + 0.01) ** slope
    noise = torch.fft.irfft2(spectrum, size)
    return ((noise - noise.mean()) / noise.std())[None, None]


def _lit(picture: Tensor, dice: Dice) -> Tensor:
    """Shaded, roughened, and washed out in places, as sky and walls are."""
    size = (SIDE, SIDE)
    roughness = (dice.field(1, 1, size, 90) + 0.6).clamp(0, 1.5) * dice.scale(0.01, 0.15)
    picture = picture + roughness * fractal(dice, size, dice.between(0.3, 1.6))
    if dice.chance(0.6):
        plain = (dice.field(1, 1, size, 140) * dice.scale(2, 30) + dice.between(-1, 3)).sigmoid()
        picture = torch.lerp(picture, dice.colour(0.08), plain * dice.between(0.8, 1))
    return (picture * (1 + dice.between(0, 0.25) * dice.field(1, 1, size, 100))).clamp(0, 1)


def _palette(dice: Dice) -> Palette:
    base = 255 * dice.colour(0.12).flatten().numpy()
    contrast, saturation = dice.scale(20, 130), dice.scale(3, 60)

    def colour() -> Colour:
        draws = dice.generator.standard_normal(4)
        return tuple((base + contrast * draws[0] + saturation * draws[1:]).clip(0, 255).astype(int))

    return colour


def _place(dice: Dice) -> tuple[float, float]:
    return dice.between(0, _DRAWN), dice.between(0, _DRAWN)


def _leaves(draw: ImageDraw.ImageDraw, dice: Dice, palette: Palette) -> None:
    smallest, ink = dice.scale(2, 30), (15, 15, 15) if dice.chance(0.15) else None
    for _ in range(int(min(dice.scale(1e4, 2e5) / smallest**2, 1500)) + 8):
        (x, y), radius = _place(dice), min(smallest / dice.between(1e-3, 1) ** 0.6, 200)
        if dice.chance(0.5):
            height = radius * dice.scale(0.4, 2.5)
            draw.ellipse((x - radius, y - height, x + radius, y + height), palette(), ink, 3)
        else:
            corners = dice.generator.normal((x, y), radius, (dice.whole(3, 5), 2))
            draw.polygon(corners.flatten().tolist(), palette(), ink)


def _buildings(draw: ImageDraw.ImageDraw, dice: Dice, palette: Palette) -> None:
    """Frames, poles and wires: what a scratch or a dropout must be told from."""
    for _ in range(dice.whole(4, 40)):
        (x, y), width, height = _place(dice), dice.scale(6, 200), dice.scale(20, 600)
        box = (x - width, y - height, x + width, y + height)
        draw.rectangle(box, palette() if dice.chance(0.6) else None, palette(), dice.whole(1, 8))
    for _ in range(dice.whole(2, 16)):
        (x, y), length, lean = _place(dice), dice.scale(60, 700), dice.between(-12, 12)
        across, down = (lean, length) if dice.chance(0.65) else (length, lean)
        draw.line((x - across, y - down, x + across, y + down), palette(), dice.whole(2, 8))


def _strands(draw: ImageDraw.ImageDraw, dice: Dice, palette: Palette) -> None:
    """Grass, hair, ropes and girders."""
    angle, spread, length = dice.between(0, math.pi), dice.scale(0.1, 3), dice.scale(10, 300)
    for _ in range(int(dice.scale(1e3, 2e4) / length) + 2):
        headings = angle + spread * dice.between(-1, 1) + dice.generator.normal(0, 0.2, 5).cumsum()
        steps = length / 4 * np.stack([np.cos(headings), np.sin(headings)], 1)
        draw.line((steps.cumsum(0) + _place(dice)).flatten().tolist(), palette(), dice.whole(1, 6))


def _pattern(draw: ImageDraw.ImageDraw, dice: Dice, palette: Palette) -> None:
    """Windows, bricks, railings and dotted lines."""
    (left, top), colour = _place(dice), palette()
    across, down = dice.scale(6, 60), dice.scale(8, 120)
    width, height = across * dice.between(0.15, 0.85), down * dice.between(0.15, 1)
    for row in range(-dice.whole(0, 12), dice.whole(1, 12)):
        for column in range(-dice.whole(8, 20), 20):
            x, y = left + column * across, top + row * down
            draw.rectangle((x, y, x + width, y + height), colour)


def _points(draw: ImageDraw.ImageDraw, dice: Dice, palette: Palette) -> None:
    """Stars, lamps and rivets: specks that belong to the scene."""
    if dice.chance(0.4):
        draw.rectangle((0, 0, _DRAWN, _DRAWN), (dice.whole(0, 30),) * 3)
    for _ in range(int(dice.scale(20, 500))):
        (x, y), radius = _place(dice), dice.scale(0.8, 5)
        colour = (dice.whole(120, 255),) * 3 if dice.chance(0.7) else palette()
        draw.ellipse((x - radius, y - radius, x + radius, y + radius), colour)


def _print(draw: ImageDraw.ImageDraw, dice: Dice, palette: Palette) -> None:
    size, colour = int(dice.scale(14, 90)), palette()
    font, letters = ImageFont.load_default(size), list(string.ascii_letters + "    .,:-")
    for top in range(dice.whole(0, 300), dice.whole(320, _DRAWN), 2 * size):
        words = "".join(dice.generator.choice(letters, dice.whole(5, 40)))
        draw.text((dice.between(0, 200), top), words, colour, font)
