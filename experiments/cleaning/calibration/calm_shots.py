"""Generated shots in which one thing happens on a calm ground.

Footage seldom shows a ball, a blinking lamp or a lone blot, and a model that is fitted to footage
alone erases the first two. Here each is plain to see, so that a mistake can be made costly.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ...internals import warp
from ..training import optics, textures, wear
from ..training.decoys import add_grid, add_lamps_out_of_focus
from ..training.dice import Dice
from ..training.scenes import Shape, Shot

_SHAPE = Shape(11, 112, 144)
_TALL = Shape(11, 224, 80)  # for a shot with an upright edge
_STREAM = 10  # of random numbers, apart from those that the networks learnt from


def _add_flash(shot: Shot) -> None:
    frame = shot.pictures[shot.dice.whole(0, shot.shape.frames - 1)]
    frame.mul_(shot.dice.between(1.2, 2)).add_(shot.dice.between(0, 0.2))


def _add_wires_and_poles(shot: Shot) -> None:
    shot.add_level_lines()
    shot.add_uprights(shot.camera)


def _add_sparks(shot: Shot) -> None:
    """Add a band of single bright points, new in each frame, as sun on water gives."""
    dice, (frames, height, width) = shot.dice, shot.shape
    band = (torch.arange(height)[:, None] - dice.between(0, height)).abs() < dice.between(8, 25)
    sparks = (dice.uniform(frames, 1, height, width) < dice.scale(0.015, 0.08)) & band
    shot.pictures = shot.pictures.lerp(torch.tensor(1.0), sparks.float())


def faint_dirt(pictures: Tensor, dice: Dice) -> Tensor:
    """Add soft specks of one sign, not far above the grain."""
    frames, _, height, width = pictures.shape
    spread = dice.between(1, 2)
    seeds = dice.uniform(frames, 1, height, width) < dice.scale(1e-4, 1.5e-3)
    peak = dice.sign() * dice.between(20, 45) / 255
    return pictures + peak * 2 * torch.pi * spread**2 * optics.defocused(seeds.float(), spread)


_LOOK_ALIKES: tuple[Callable[[Shot], None], ...] = (
    Shot.add_projectiles,
    Shot.add_flashing_lamps,
    Shot.add_projectiles,
    _add_wires_and_poles,
    Shot.add_glitter,
    Shot.add_flashing_lamps,
    _add_sparks,
    add_grid,
    Shot.add_pointer,
    add_lamps_out_of_focus,
    _add_flash,
    lambda shot: None,
)
_DAMAGE: tuple[wear.Damage, ...] = (
    wear.lone_blots,
    faint_dirt,
    wear.lone_blots,
    partial(wear.any_dirt, amount=0.3),
    wear.any_dropouts,
    faint_dirt,
)


def calm_shot(seed: int, number: int) -> tuple[Tensor, wear.Damage | None, Dice]:
    """Give ``(T, 3, H, W)`` frames with a look-alike, or with none and the damage to paint."""
    dice = Dice(seed, number, _STREAM)
    shot = Shot(dice, _SHAPE, seed, number, lettered=False)
    shot.camera = shot.path(0 if dice.chance(0.4) else dice.scale(0.3, 3))
    ground = optics.defocused(dice.normal(1, 4, textures.SIDE, textures.SIDE), dice.scale(1.5, 8))
    ground = ground[:, :1] + dice.between(0, 0.5) * ground[:, 1:]
    ground = dice.between(0.3, 0.7) + dice.scale(0.03, 0.18) * ground / ground.std()
    shot.pictures = shot.layer(ground, shot.camera, deforms=False)
    turn = number % (len(_LOOK_ALIKES) + len(_DAMAGE))
    if turn < len(_LOOK_ALIKES):
        _LOOK_ALIKES[turn](shot)
        return shot.pictures.clamp(0, 1), None, dice
    return shot.pictures.clamp(0, 1), _DAMAGE[turn - len(_LOOK_ALIKES)], dice


def fixed_view(seed: int, number: int) -> tuple[Tensor, Dice]:
    """Give the frames of a camera on a tripod, which sees a night sky or the edge of a screen."""
    dice = Dice(seed, number, _STREAM, 1)
    frames = _starry_sky(dice) if number % 2 else _edge_of_a_screen(dice)
    return frames.clamp(0, 1), dice


def _starry_sky(dice: Dice) -> Tensor:
    """The stars twinkle, and drift by parts of a pixel."""
    frames, height, width = _SHAPE
    points = (dice.uniform(1, 1, height, width) < dice.scale(1e-3, 5e-3)) * dice.uniform(
        1, 1, height, width
    )
    twinkle = 1 + dice.between(0, 0.2) * dice.normal(frames, 1, height, width)
    stars = optics.defocused(dice.scale(2, 7) * points * twinkle, dice.between(0.6, 1.1))
    drift = torch.arange(frames).view(-1, 1, 1, 1) * dice.scale(0.1, 1) * dice.normal(1, 2, 1, 1)
    stars = warp(stars, drift.expand(-1, -1, height, width), outside="reflection")
    return (stars + dice.between(0.03, 0.15)).repeat(1, 3, 1, 1)


def _edge_of_a_screen(dice: Dice) -> Tensor:
    """A thin, upright frame stands between two grounds, which may be alike."""
    frames, height, width = _TALL
    grounds = [
        dice.colour(0.1)
        + dice.scale(0.01, 0.15) * dice.field(1, 1, (height, width), dice.scale(8, 50))
        for _ in range(2)
    ]
    lean = dice.chance(0.5) * dice.between(-0.02, 0.02) * torch.arange(height)[:, None]
    across = torch.arange(width) - dice.between(0.3, 0.7) * width - lean
    picture = grounds[0].lerp(grounds[dice.chance(0.7)], (3 * across).sigmoid())
    frame = (dice.between(1, 2.5) - across.abs()).clamp(0, 1) * dice.between(0.4, 1)
    tone = dice.between(0, 0.15) if dice.chance(0.7) else dice.between(0.85, 1)
    return picture.lerp(torch.tensor(tone), frame).repeat(frames, 1, 1, 1)
