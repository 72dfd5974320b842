"""Fit the detector's thresholds on generated pictures, and print them beside the shipped ones.

The cost is the squared error that cleaning would leave: that of the damage it misses, and several
times that which a fill would bring to the clean pixels it takes. Nothing is written.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from .internals import (
    SHIPPED,
    Candidates,
    Context,
    Parser,
    Thresholds,
    dirt_and_dropouts,
    greatest,
    guarded,
    in_their_shots,
    scored,
)
from .markup import markdown_table
from .training import wear
from .training.classifier import unique_frame
from .training.dice import Dice
from .training.scenes import Shape, Shot
from .training.worn_shots import add_look_alikes, photographed_and_worn

_SHAPE = Shape(11, 160, 160)
_STREAM = 7  # of random numbers, apart from those that the networks learnt from
_CHANCES: dict[wear.Damage, float] = {wear.scratches: 0.4, wear.dirt: 0.6, wear.dropouts: 0.15}
_TRACE, _GLARING = 1.5, 40.0  # levels: damage that is none, and beyond which no error counts more
_FILL_ERROR = 3.0  # levels that a fill is off by, even where the neighbours agree
_STEPS = (1.0, 0.5, 0.25)  # logits; a quarter of that for a slope
_CLEAR_GAIN = 0.995  # a threshold that hardly matters stays where it is


class Example(NamedTuple):
    """One frame, as far as the networks take it, with each pixel's costs."""

    context: Context
    candidates: Candidates | None
    if_dirt_is_missed: Tensor
    if_a_scratch_is_missed: Tensor
    if_taken: Tensor


def examples(seed: int, number: int, harm_weight: float) -> Iterator[Example]:
    shot = Shot(Dice(seed, number, _STREAM), _SHAPE, seed, number, lettered=True)
    add_look_alikes(shot)
    frames, (scratches, dirt, dropouts) = photographed_and_worn(shot, _CHANCES)
    brief = dirt.maximum(dropouts)
    clean = greatest(brief.maximum(scratches), 1) < _TRACE
    unique = (unique_frame(frame[None], time) for time, frame in enumerate(frames))
    for time, context in enumerate(in_their_shots(scored(unique))):
        change = 255 * context.own.frame.logits.residual.abs() + _FILL_ERROR
        if_taken = harm_weight * clean[time] * _squared(change)
        missed = _squared(brief[time]), _squared(scratches[time])
        yield Example(context, context.candidates(), *missed, if_taken)


def cost_of_dirt(example: Example, asked: Thresholds) -> float:
    if example.candidates is None:
        return float(example.if_dirt_is_missed.sum())
    logits = example.context.own.frame.logits
    dirt, dropouts = dirt_and_dropouts(example.candidates, logits, 1.0, asked)
    taken = dirt.where | dropouts.where
    return float(torch.where(taken, example.if_taken, example.if_dirt_is_missed).sum())


def cost_of_scratches(example: Example, asked: Thresholds) -> float:
    taken = example.context.scratches(1.0, asked).where
    return float(torch.where(taken, example.if_taken, example.if_a_scratch_is_missed).sum())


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
    add("--seed", type=int, default=0)
    chosen = parser.parse_args(arguments)
    if chosen.shots < 1 or not chosen.harm_weight > 0:
        raise ValueError("--shots and --harm-weight must be above 0")
    numbers = tqdm(range(2 * chosen.shots), unit="shot", disable=None)
    shots = [list(examples(chosen.seed, number, chosen.harm_weight)) for number in numbers]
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


def _total(
    cost: Callable[[Example, Thresholds], float], frames: Sequence[Example], asked: Thresholds
) -> float:
    return 1 + sum(cost(example, asked) for example in frames)  # never 0, so that it can divide


if __name__ == "__main__":
    raise SystemExit(guarded(main, "calibrate"))
