"""Examples for the network that finds lettering: a shot with overlays and signs, and the truth."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from ...internals import greatest, lettering_features
from . import captions, optics, textures
from .dice import Dice
from .examples import Examples
from .scenes import Shape, Shot

_SHAPE = Shape(8, 128, 192)
_SIZE = _SHAPE.height, _SHAPE.width
_COVERED = 0.07  # the opacity from which a pixel belongs to an overlay
_CLEAR_MOTION = 0.6  # pixels a frame; below it a sign cannot be told from a subtitle by its motion
_PLAIN_TO_SEE = 25 / 255  # of white: the change from which a stroke has its full weight


def examples(seed: int, number: int) -> Examples:
    dice = Dice(seed, number, 4)
    frames, opacity, change = lettered_shot(dice, seed, number)
    covered = opacity > _COVERED
    beside = greatest(opacity, 2) > _COVERED  # compression spoils these too, so they hardly count
    weights = torch.where(
        covered, 0.4 + 1.6 * (change / _PLAIN_TO_SEE).clamp(max=1), 2 - 1.5 * beside
    )
    single = list(frames.split(1))
    features = [
        lettering_features(own, single[:t][::-1], single[t + 1 :]) for t, own in enumerate(single)
    ]
    return Examples.of(torch.cat(features), covered, weights)


def lettered_shot(dice: Dice, seed: int, number: int) -> tuple[Tensor, Tensor, Tensor]:
    """The frames, the opacity of their overlays, and how much those changed each pixel."""
    scene, moves = _scene(dice, seed, number)
    if dice.chance(0.08):
        cut = dice.whole(1, _SHAPE.frames - 1)
        scene[cut:] = _scene(dice, seed, number)[0][cut:]
    layers, row = [], dice.between(-8, 50)
    while row < _SHAPE.height and dice.chance(0.78):
        height = dice.scale(9, 30) if dice.chance(0.75) else dice.scale(25, 64)
        layer = captions.track(dice, _SHAPE.frames, _SIZE, row + height / 2, height)
        if dice.chance(0.12):
            scene = _dimmed_behind(scene, layer, dice)
        layers.append(layer * (dice.between(0.25, 0.9) if dice.chance(0.18) else 1))
        row += height * dice.scale(1.1, 3)
    if moves and dice.chance(0.3):
        layers.append(captions.logo(dice, _SIZE) * min(dice.between(0.3, 1.6), 1))
    frames, clear = scene, torch.ones_like(scene[:, :1])
    for layer in layers:
        frames, clear = layer[:, :3] + (1 - layer[:, 3:]) * frames, clear * (1 - layer[:, 3:])
    return optics.encoded(frames, dice), 1 - clear, (frames - scene).abs().amax(1, keepdim=True)


def _scene(dice: Dice, seed: int, number: int) -> tuple[Tensor, bool]:
    shot = Shot(dice, _SHAPE, seed, number, lettered=False)
    moves = bool(shot.camera.diff(dim=0).norm(dim=1).mean() > _CLEAR_MOTION)
    if dice.chance(0.4):
        shot.add_to_background(_fine_pattern(dice, seed, number))
    if dice.chance(0.3):
        shot.add_to_background(captions.signboard(dice, textures.SIDE, moves and dice.chance(0.6)))
    pictures = (
        shot.pictures
        if shot.drawn or dice.chance(0.3)
        else optics.photographed(shot.pictures, dice)
    )
    if dice.chance(0.1):
        pictures = optics.bordered(pictures, dice)
    if dice.chance(0.15):  # drawings are held for several frames
        return pictures[torch.arange(_SHAPE.frames) // dice.pick((2, 3, 8))], False
    return pictures, moves


def _fine_pattern(dice: Dice, seed: int, number: int) -> Tensor:
    """Cloth, crowds and brickwork in part of the scene: as busy and as sharp as print."""
    side = textures.SIDE
    if dice.chance(0.35):
        threads = dice.normal(1, 1, side // dice.whole(1, 6), side // dice.whole(1, 3))
        picture = dice.colour(0.15) + dice.scale(0.05, 0.3) * interpolate(threads, (side, side))
    else:
        times = dice.pick((1, 2, 2))
        picture = textures.texture(seed, number // 3 + dice.whole(0, 100), False)
        picture = avg_pool2d(picture, times).repeat(1, 1, times, times)
        picture = picture + dice.between(0, 1.5) * (picture - optics.defocused(picture, 2))
    extent = 30 * (dice.field(1, 1, (side, side), dice.scale(40, 200)) + dice.between(-0.5, 1))
    return torch.cat([picture.clamp(0, 1), extent.sigmoid()], 1)


def _dimmed_behind(scene: Tensor, layer: Tensor, dice: Dice) -> Tensor:
    """A band is not lettering: it is undone, and not filled."""
    near = greatest(layer[:, 3:], dice.whole(1, 8)) > _COVERED
    band = near.any(-1, keepdim=True) & (near.any(-2, keepdim=True) | dice.chance(0.4))
    return scene * (1 - min(dice.between(0.3, 1.1), 1) * band)
