"""Examples for the networks that find dirt and scratches: a worn shot's features, and the truth."""

from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from ...internals import (
    MEDIAN_RESIDUAL,
    REACH,
    Context,
    Neighbour,
    Networks,
    Others,
    Surroundings,
    UniqueFrame,
    View,
    blur,
    compressed,
    contexts_of,
    features_of,
    flows_both_ways,
    greatest,
    rows_pooled,
    scratch_features,
    split,
    trained,
)
from . import optics, wear
from .decoys import add_decoys
from .dice import Dice
from .examples import Examples
from .scenes import Shape, Shot

_SHAPE = Shape(8, 256, 128)  # frames, rows and columns of a shot with dirt
_LONG_AND_NARROW = Shape(11, 224, 96)  # and of one with scratches
# Each kind's chance of being in a shot.
_FOR_SPOTS: dict[wear.Damage, float] = {wear.scratches: 0.5, wear.dirt: 0.88, wear.dropouts: 0.18}
_AMONG_DECOYS: dict[wear.Damage, float] = {
    wear.scratches: 0.3,
    wear.any_dirt: 0.8,
    wear.any_dropouts: 0.18,
}
_FOR_LINES: dict[wear.Damage, float] = {
    wear.scratches: 0.7,
    partial(wear.scratches, faintest=0.3): 0.45,
    partial(wear.dirt, amount=0.5): 0.4,
}
_FOR_SCRATCHES: dict[wear.Damage, float] = {
    wear.scratches: 0.5,
    partial(wear.scratches, faintest=0.3): 0.25,
    partial(wear.dirt, amount=0.4): 0.3,
}

_DEEP = 25.0  # levels from which a scratch counts more
_VISIBLE = 7.0  # levels: fainter damage is neither asked for nor held against a network
_EDGE = 4.0  # levels at which the outline of damage is drawn, at least
_TRACE = 1.5  # levels: fainter damage is none
_EDGE_SHARE = 0.2  # of the damage's peak nearby
_HARMFUL = 18.0  # levels of change from which a false alarm counts more
_HARM_WEIGHT = 2.0  # the weight that it then has besides its own


def spots(seed: int, number: int, hard: bool = False) -> Examples:
    """A ``hard`` shot holds more that only looks like damage, and its strong damage counts more."""
    dice = Dice(seed, number, *[6] * hard)
    shot = Shot(dice, _SHAPE, seed, number, lettered=True, haste=dice.pick((1, 1, 1, 1, 1.8)))
    if hard:
        add_look_alikes(shot)
    return _spot_examples(shot, _FOR_SPOTS, hard)


def spots_among_decoys(seed: int, number: int) -> Examples:
    dice = Dice(seed, number, 8)
    shot = Shot(dice, _SHAPE, seed, number, lettered=True, haste=dice.pick((1, 1, 1, 1.8)))
    add_look_alikes(shot)
    add_decoys(shot)
    return _spot_examples(shot, _AMONG_DECOYS, hard=True)


def _spot_examples(shot: Shot, kinds: Mapping[wear.Damage, float], hard: bool) -> Examples:
    frames, (scratches, dirt, dropouts) = photographed_and_worn(shot, kinds)
    features, _ = _features(frames, shot.dice)

    brief = dirt.maximum(dropouts)
    is_brief, clean = _shows(brief), scratches.maximum(brief) < _TRACE
    harmful = features[:, MEDIAN_RESIDUAL, None].abs() > compressed(torch.tensor(_HARMFUL / 255))
    # A speck counts for more than its few pixels, and a faint pixel for less.
    smallness = 0.85 / blur(is_brief.float(), 6).clamp(min=0.17)
    depth = (brief / 12).clamp(0.5, 1.25) + hard * (brief / 40 - 0.5).clamp(0, 1.25)
    weights = [is_brief * smallness * depth + clean * (1 + _HARM_WEIGHT * harmful), 0.3 * is_brief]
    truth = torch.cat([is_brief, dropouts > dirt], 1)
    return Examples.of(features, truth, torch.cat(weights, 1))


def lines(seed: int, number: int) -> Examples:
    dice = Dice(seed, number, 5)
    shot = Shot(dice, _SHAPE, seed, number, lettered=True)
    frames, (usual, deep, *_) = photographed_and_worn(shot, _FOR_LINES)
    depth = rows_pooled(usual.maximum(deep))
    is_line = _shows(depth)
    # A deep scratch looks much like a pole, and it is the one that a viewer minds.
    weights = is_line * (depth / _DEEP).clamp(1, 2.5) + 2 * (depth < _TRACE)
    return Examples.of(_features(frames, dice)[1], is_line, weights)


def scratches(seed: int, number: int, weights: Path) -> Examples:
    """For the second opinion on lines, so the first network must be in ``weights`` already."""
    dice = Dice(seed, number, 9)
    shot = Shot(dice, _LONG_AND_NARROW, seed, number, lettered=True)
    add_look_alikes(shot)
    add_decoys(shot, for_scratches=True)
    frames, (usual, deep, *_) = photographed_and_worn(shot, _FOR_SCRATCHES)

    def lines_only(name: str, inputs: Tensor) -> Tensor:
        return trained(weights, name, inputs.device)(inputs) if name == "lines" else inputs[:, :2]

    seen = list(contexts(frames, lines_only))
    features = torch.cat([scratch_features(one.lines, Others.of(one.lines)) for one in seen])
    ridges = torch.cat([context.frames.profile.ridges[:, 1:] for context in seen])
    depth = rows_pooled(usual.maximum(deep))
    is_line, harmful = _shows(depth), ridges.abs() > compressed(torch.tensor(_HARMFUL / 255))
    weights_of_pixels = is_line * (depth / _DEEP).clamp(1, 2.5) + (depth < _TRACE) * (
        1 + 2 * _HARM_WEIGHT * harmful
    )
    return Examples.of(features, is_line, weights_of_pixels)


def contexts(frames: Tensor, networks: Networks) -> Iterator[Context]:
    """Each of ``(T, 3, H, W)`` as the detector holds it, once the first networks have seen it."""
    views = (View.of(frame, torch.ones_like(frame[:, :1])) for frame in frames.split(1))
    unique = (
        UniqueFrame(range(time, time + 1), [view], frames[time, None], None)
        for time, view in enumerate(views)
    )
    return contexts_of(unique, networks=networks)


def add_look_alikes(shot: Shot) -> None:
    if shot.dice.chance(0.55):
        shot.add_level_lines()
    if not shot.drawn and shot.dice.chance(0.45):
        shot.pictures = optics.shimmering(shot.pictures, shot.dice)


def photographed_and_worn(
    shot: Shot, kinds: Mapping[wear.Damage, float]
) -> tuple[Tensor, list[Tensor]]:
    """The frames, and how many levels each kind changed each pixel. ``kinds`` gives its chance."""
    dice = shot.dice
    if dice.chance(0.1):
        shot.add_passing_uprights()
    if dice.chance(0.4 if shot.drawn else 0.06):
        shot.add_display()
    pictures = shot.pictures
    if not shot.drawn:
        if dice.chance(0.35):
            pictures = optics.weaving(pictures, dice)
        pictures = optics.photographed(pictures, dice)
    if dice.chance(0.15):
        pictures = optics.bordered(pictures, dice)
    return worn(pictures, dice, kinds, rarity=3 if shot.drawn else 1)


def worn(
    pictures: Tensor, dice: Dice, kinds: Mapping[wear.Damage, float], rarity: float = 1
) -> tuple[Tensor, list[Tensor]]:
    """Damaged, transferred and encoded, as `photographed_and_worn` gives them."""
    cadence, depths = optics.cadence(len(pictures), dice), []
    for damage, probability in kinds.items():
        if dice.chance(probability / rarity):
            before, pictures = pictures, damage(pictures, dice)
            change = optics.transferred(pictures - before, cadence)
            depths.append(255 * change.abs().mean(1, keepdim=True))
        else:
            depths.append(torch.zeros_like(pictures[:, :1]))
    return optics.encoded(optics.transferred(pictures, cadence), dice), depths


def _shows(depth: Tensor) -> Tensor:
    peak = greatest(depth, 2)
    return (peak > _VISIBLE) & (depth > (_EDGE_SHARE * peak).clamp(min=_EDGE))


def _features(frames: Tensor, dice: Dice) -> tuple[Tensor, Tensor]:
    known = torch.ones_like(frames[:, :1])
    if dice.chance(0.05):  # the user has marked a logo
        top, left = dice.whole(0, _SHAPE.height), dice.whole(0, _SHAPE.width)
        known[..., top : top + dice.whole(4, 50), left : left + dice.whole(4, 50)] = 0
    views = View.of(frames * known, known)
    forward, backward = flows_both_ways(views.small)
    single = split(views, len(frames))
    earlier = [Neighbour(*pair) for pair in zip(single[:-1], backward.split(1), strict=True)]
    later = [Neighbour(*pair) for pair in zip(single[1:], forward.split(1), strict=True)]
    around = [
        (earlier[:time][::-1][:REACH], view, later[time:][:REACH])
        for time, view in enumerate(single)
    ]
    features = features_of(views, Surroundings.of(around))
    return features.spots, features.lines
