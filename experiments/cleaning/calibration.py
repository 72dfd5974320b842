"""Fit the detector's thresholds, and print them beside the shipped ones.

Generated damage is laid over generated shots, or over clean footage. The cost is the squared error
that cleaning would leave: that of the damage it misses, and that which a fill would bring to the
clean pixels it takes, many times over where a viewer would see it. Nothing is written.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

import qtc_torch as qtc

from ..internals import (
    SHIPPED,
    Candidates,
    Logits,
    Parser,
    Thresholds,
    dirt_and_dropouts,
    greatest,
    ridge,
    run_quickly,
    scratches,
)
from ..markup import markdown_table
from .training import optics, wear
from .training.dice import Dice
from .training.scenes import Shape, Shot
from .training.worn_shots import add_look_alikes, contexts, photographed_and_worn, worn

_SHAPE = Shape(11, 160, 160)  # frames, rows and columns of a generated shot
_OF_FOOTAGE = Shape(9, 208, 208)  # and of a crop of footage
_STREAM = 7  # of random numbers, apart from those that the networks learnt from
_CHANCES: dict[wear.Damage, float] = {
    wear.scratches: 0.4,
    wear.any_dirt: 0.6,
    wear.any_dropouts: 0.15,
}
_TRACE = 1.5  # levels: fainter damage is none
_GLARING = 40.0  # levels beyond which no error counts more
_FILL_ERROR = 3.0  # levels that a fill is off by, even where the neighbours agree
_VISIBLE = 23.0  # levels from which a change has its full weight as harm
_IF_UNSEEN = 0.3  # the weight of a change that nobody would see
_STEPS = (1.0, 0.5, 0.25)  # logits; a quarter of that for a slope
_CLEAR_GAIN = 0.995  # a threshold that hardly matters stays where it is


class Example(NamedTuple):
    """One frame, as far as the networks take it, with each pixel's costs."""

    logits: Logits
    candidates: Candidates | None
    scratch_logits: Tensor
    if_dirt_is_missed: Tensor
    if_a_scratch_is_missed: Tensor
    if_taken_for_dirt: Tensor
    if_taken_for_a_scratch: Tensor


def examples(
    seed: int, number: int, harm_weight: float, footage: Tensor | None = None
) -> Iterator[Example]:
    """Of a generated shot, or of ``(T, 3, H, W)`` clean frames from 0 to 1."""
    dice = Dice(seed, number, _STREAM)
    if footage is None:
        shot = Shot(dice, _SHAPE, seed, number, lettered=True)
        add_look_alikes(shot)
        frames, depths = photographed_and_worn(shot, _CHANCES)
    else:
        frames, depths = worn(_part_of(footage, dice), dice, _CHANCES)
    scratch, brief = depths[0], depths[1].maximum(depths[2])
    clean = greatest(brief.maximum(scratch), 2) < _TRACE

    def if_taken(change: Tensor, time: int) -> Tensor:
        levels = 255 * change.abs() + _FILL_ERROR
        weight = _IF_UNSEEN + harm_weight * (levels / _VISIBLE).clamp(max=1) ** 6
        return clean[time] * weight * _squared(levels)

    for time, context in enumerate(contexts(frames, run_quickly)):
        logits, across = context.own.frame.logits, ridge(frames[time, None].mean(1, True), 3)
        missed = _squared(brief[time]), _squared(scratch[time])
        taken = if_taken(logits.residual, time), if_taken(across, time)
        yield Example(logits, context.candidates(), context.scratch_logits(), *missed, *taken)


def _part_of(footage: Tensor, dice: Dice) -> Tensor:
    spans: list[slice] = []
    for side, wanted in zip((len(footage), *footage.shape[2:]), _OF_FOOTAGE, strict=True):
        size = min(wanted, side if not spans else side // 16 * 16)
        spans.append(slice(start := dice.whole(0, side - size), start + size))
    part = footage[spans[0], :, spans[1], spans[2]]
    return optics.photographed(part, dice) if dice.chance(0.5) else part


def cost_of_dirt(example: Example, asked: Thresholds) -> float:
    if example.candidates is None:
        return float(example.if_dirt_is_missed.sum())
    dirt, dropouts = dirt_and_dropouts(example.candidates, example.logits, (1, 1), asked)
    taken = dirt.where | dropouts.where
    return float(torch.where(taken, example.if_taken_for_dirt, example.if_dirt_is_missed).sum())


def cost_of_scratches(example: Example, asked: Thresholds) -> float:
    taken = scratches(example.scratch_logits, 1.0, asked).where
    return float(
        torch.where(taken, example.if_taken_for_a_scratch, example.if_a_scratch_is_missed).sum()
    )


def fitted(
    start: Thresholds, names: Sequence[str], cost: Callable[[Thresholds], float]
) -> Thresholds:
    """Coordinate descent in ever smaller steps, as a count of pixels has no gradient."""
    best, least = start, cost(start)
    for step in _STEPS:
        for name in names:
            size = step / 4 if name.startswith("per_") else step
            for move in (size, -size):
                before = best
                while True:
                    rival = best._replace(**{name: getattr(best, name) + move})
                    if (value := cost(rival)) >= _CLEAR_GAIN * least:
                        break
                    best, least = rival, value
                if best is not before:
                    break
    return best


def _squared(levels: Tensor) -> Tensor:
    return levels.clamp(max=_GLARING).square()


def main(arguments: list[str] | None = None) -> None:
    parser = Parser(prog="python -m experiments.calibrate", description=__doc__)
    add = parser.add_argument
    add("--shots", type=int, default=60, help="to fit on, and as many to check on (default: 60)")
    add("--harm-weight", type=float, default=4.0, help="of harm against a miss (default: 4)")
    add("--scenes", type=Path, metavar="DIR", help="clean clips, in place of generated ones")
    add("--seed", type=int, default=0)
    chosen = parser.parse_args(arguments)
    if chosen.shots < 1 or not chosen.harm_weight > 0:
        raise ValueError("--shots and --harm-weight must be above 0")
    numbers = tqdm(range(2 * chosen.shots), unit="shot", disable=None)
    files = sorted(chosen.scenes.glob("*.mp4")) if chosen.scenes else []
    if chosen.scenes and not files:
        raise ValueError(f"{chosen.scenes} holds no .mp4 files")
    # Each clip gives a shot to both halves, with other damage and in another place.
    footage = (_read(files[number // 2 % len(files)]) if files else None for number in numbers)
    shots = [
        list(examples(chosen.seed, n, chosen.harm_weight, clip)) for n, clip in enumerate(footage)
    ]
    to_fit, held_out = ([frame for shot in shots[half::2] for frame in shot] for half in (0, 1))

    best, costs = SHIPPED, []
    for kind, cost in (("dirt and dropouts", cost_of_dirt), ("scratches", cost_of_scratches)):
        names = [n for n in Thresholds._fields if n.startswith("scratch") == (kind == "scratches")]
        best = fitted(best, names, partial(_total, cost, to_fit))
        shipped, ours = (_total(cost, held_out, asked) for asked in (SHIPPED, best))
        costs.append([f"held-out cost of {kind}", "1.00", f"{ours / shipped:.2f}"])
    rows = zip(Thresholds._fields, SHIPPED, best, strict=True)
    body = [[f"`{name}`", f"{old:.2f}", f"{new:.2f}"] for name, old, new in rows]
    print(markdown_table(["Threshold", "Shipped", "Fitted"], body + costs))


def _read(file: Path) -> Tensor:
    return qtc.read_video(file, frames=slice(16)).movedim(-1, 1) / 255


def _total(
    cost: Callable[[Example, Thresholds], float], frames: Sequence[Example], asked: Thresholds
) -> float:
    return 1 + sum(cost(example, asked) for example in frames)  # never 0, so that it can divide
