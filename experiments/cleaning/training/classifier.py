"""Training the classifier: a few layers that judge each candidate by its features.

It learns from the mistakes of the first network, so that one must be trained already.
"""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits
from tqdm import tqdm

from ...internals import greatest, staged, trained, untrained
from . import wear
from .decoys import add_decoys, add_spray
from .dice import Dice
from .loop import generated
from .scenes import Shape, Shot
from .worn_shots import add_look_alikes, contexts, photographed_and_worn

SHOTS = 4800  #: generated shots that the classifier learns from
_LONE_BLOTS_FROM = 4500  # without these last shots, it believes in no blot that comes alone

_SHAPE = Shape(11, 128, 160)
_STREAM = 4  # of random numbers, apart from those that the first network learnt from
_SAVED_TOGETHER = 100  # shots in one checkpoint
_HELD_OUT = 0.1  # the share of the shots that is kept for validation
_DAMAGED = 3.0  # levels
_STEPS = 16000  # of the optimiser; this and the next three are tuned
_BATCH = 1024  # candidates in each step
_RATE = 4e-3  # the peak learning rate
_DECAY = 0.1  # AdamW's weight decay


class Cases(NamedTuple):
    features: Tensor  #: ``(N, features)``
    damaged_share: Tensor  #: the share of each candidate's residual that lies on damage
    weights: Tensor

    @classmethod
    def joined(cls, parts: list["Cases"]) -> "Cases":
        return cls(
            *map(torch.cat, zip(*(part for part in parts if len(part.damaged_share)), strict=True))
        )


def cases(seed: int, number: int, weights: Path) -> Cases:
    """The candidates of one generated shot."""
    frames, damage = _shot(Dice(seed, number, _STREAM), seed, number)
    parts = []
    for context in contexts(
        frames, lambda name, inputs: trained(weights, name, inputs.device)(inputs)
    ):
        picture = context.own.frame
        if found := context.candidates():
            energy = found.blobs.at_pixels(picture.logits.residual).mul(255).square() + 1
            on_damage = found.blobs.at_pixels(damage[picture.numbers[0]])
            damaged_share = found.blobs.mean(energy * on_damage) / found.blobs.mean(energy)
            parts.append(Cases(found.features, damaged_share, (1 + found.stakes).sqrt()))
    if not parts:
        return Cases(*torch.zeros(3, 0))
    features, damaged_share, stakes = Cases.joined(parts)
    # The few candidates of a clean shot must count beside the thousands of a dirty one.
    return Cases(features, damaged_share, stakes / (stakes.sum() + 100).sqrt())


def _shot(dice: Dice, seed: int, number: int) -> tuple[Tensor, Tensor]:
    frames, depths = (_with_lone_blots if number >= _LONE_BLOTS_FROM else _among_decoys)(
        dice, seed, number
    )
    length = len(frames) if dice.chance(0.85) else dice.whole(3, len(frames))
    return frames[:length], greatest(torch.stack(depths).amax(0), 1) > _DAMAGED


def _among_decoys(dice: Dice, seed: int, number: int) -> tuple[Tensor, list[Tensor]]:
    """Cleaner than the shots of the first network, and fuller of what only looks like dirt."""
    shot = Shot(dice, _SHAPE, seed, number, lettered=True, haste=dice.pick((1, 1, 1, 1.8)))
    if dice.chance(0.15):
        shot.add_flashing_lamps()
    if dice.chance(0.6 if shot.drawn else 0.05):
        shot.add_pointer()
    add_look_alikes(shot)
    add_decoys(shot)
    if dice.chance(0.1):  # as the first network errs most on it
        add_spray(shot)
    dirt = partial(wear.any_dirt, amount=dice.pick((0.2, 0.4, 0.8)))
    return photographed_and_worn(shot, {wear.scratches: 0.1, dirt: 0.7, wear.any_dropouts: 0.16})


def _with_lone_blots(dice: Dice, seed: int, number: int) -> tuple[Tensor, list[Tensor]]:
    shot = Shot(dice, _SHAPE, seed, number, lettered=True, haste=dice.pick((0.3, 1)))
    return photographed_and_worn(shot, {wear.lone_blots: 1})


def collected(seed: int, shots: int, weights: Path, folder: Path, workers: int) -> Iterator[Cases]:
    """The cases of each shot. They are kept in ``folder``, so that a stopped run carries on."""
    spans = [range(n, min(n + _SAVED_TOGETHER, shots)) for n in range(0, shots, _SAVED_TOGETHER)]
    files = {span: folder / f"cases-{seed}-{span.start}-{span.stop}.pt" for span in spans}
    wanted = [number for span in spans if not files[span].exists() for number in span]
    fresh = generated(partial(cases, seed, weights=weights), wanted, workers)
    fresh = iter(
        tqdm(fresh, "classifier", shots, initial=shots - len(wanted), unit="shot", disable=None)
    )
    for span, file in files.items():
        if not file.exists():
            with staged(file) as temporary:
                torch.save([[part.clone() for part in next(fresh)] for _ in span], temporary)
        yield from (Cases(*parts) for parts in torch.load(file))


def fitted(shots: list[Cases], seed: int, steps: int = _STEPS) -> tuple[nn.Module, float]:
    """The network, and its loss on shots that it was not shown."""
    held_out = max(round(_HELD_OUT * len(shots)), 1)
    features, damaged_share, weights = Cases.joined(shots[held_out:])
    mean, spread = features.mean(0), features.std(0) + 0.05
    features = (features - mean) / spread
    torch.manual_seed(seed)
    network = untrained("classifier")
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=_DECAY)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, _RATE, steps, pct_start=0.1)
    for batch in torch.multinomial(weights, steps * _BATCH, replacement=True).split(_BATCH):
        optimiser.zero_grad()
        binary_cross_entropy_with_logits(network(features[batch]), damaged_share[batch]).backward()
        optimiser.step()
        schedule.step()
    network.requires_grad_(False)
    # The first layer takes over the standardising, so that the package needs only the layers.
    kernel, bias = network.get_parameter("0.weight"), network.get_parameter("0.bias")
    bias.sub_(kernel.div_(spread) @ mean)
    return network, loss_on(Cases.joined(shots[:held_out]), network)


def loss_on(cases: Cases, network: nn.Module) -> float:
    shares = cases.weights / cases.weights.mean()
    return float(
        binary_cross_entropy_with_logits(network(cases.features), cases.damaged_share, shares)
    )
