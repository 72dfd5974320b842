"""Running the detector on a shot, and saying which of its candidates are damage."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...internals import (
    ROWS_POOLED,
    Context,
    Features,
    MaskedFrame,
    contexts_from,
    find_lines,
    greatest,
    reductions,
    ridge,
    with_cuts_marked,
)
from ..specks import FAINT, Speck, specks_in
from .shots import Group, WornShot

_TRACE = 3.0  # levels: fainter damage is none
_SHOWS = 10.0  # levels that a speck must reach somewhere, to be asked for
_SCRATCH_SHOWS = 6.0  # the same for each pixel of a scratch
_MOSTLY = 0.6  # the share of a candidate's residual that lies on damage, if it is damage
_HARDLY = 0.2  # and the share under which it is the scene's; those between are left out
_VISIBLE = 20.0  # levels by which a repair changes a pixel visibly
_BESIDE = 3  # columns to the ground from which a scratch would be filled


class Cases(NamedTuple):
    """The candidates of one shot whose truth is known, for one model."""

    names: tuple[str, ...]
    features: np.ndarray  #: ``(N, features)``
    is_damage: np.ndarray
    changed: np.ndarray  #: how many pixels a repair would change visibly
    error: np.ndarray  #: the squared levels of painted damage that it would remove


class ShotCases(NamedTuple):
    group: Group
    source: str  #: the name of the clip that it comes from
    by_model: dict[str, Cases]


def cases_of(shot: WornShot, source: str = "") -> ShotCases:
    if reductions(*shot.video.shape[1:3])[0] > 1:
        raise ValueError(f"{source} is over 2048x1200: calibrate on a smaller copy of it")
    specks = defaultdict(list)
    for speck in specks_in(shot.video.numpy(), FAINT) if shot.group is Group.FILM else ():
        specks[speck.frame].append(speck)
    observed = torch.ones(*shot.video.shape[1:3], 1, dtype=torch.bool)
    frames = (MaskedFrame(pixels, observed, number) for number, pixels in enumerate(shot.video))
    parts = defaultdict(list)
    factors, cpu = reductions(*shot.video.shape[1:3]), torch.device("cpu")
    for context in contexts_from(with_cuts_marked(frames), 0, 255, cpu, True, factors):
        listed = [speck for number in context.numbers for speck in specks[number]]
        for model, cases in _blobs(context, shot, listed):
            parts[model].append(cases)
        if shot.group is not Group.FILM:  # nothing is known of a film's scratches
            parts["SCRATCHES"].append(_lines(context, shot))
    return ShotCases(shot.group, source, {model: _joined(own) for model, own in parts.items()})


def _blobs(
    context: Context, shot: WornShot, specks: Sequence[Speck]
) -> Iterable[tuple[str, Cases]]:
    if (found := context.candidates()) is None:
        return
    frame, count = context.frames, len(found.changed)
    dirt, scratches = (_like(depth[context.numbers[0]], found.owners) for depth in shot[2:])
    reached = found.owners * (found.outline > 0)

    def total(values: Tensor, owners: Tensor = found.owners) -> Tensor:
        return owners.flatten().bincount(values.flatten().double(), count + 1)[1:]

    if shot.group is Group.FILM:  # its other candidates are left out, as many are dirt too
        is_damage = _cover_a_speck(reached[0, 0], specks, count)
        is_scene = torch.zeros_like(is_damage)
    else:
        energy = (255 * frame.logits.residual).square() + 1
        on_dirt, on_any = (
            total(energy * (greatest(depth, 1) > _TRACE)) / total(energy)
            for depth in (dirt, dirt.maximum(scratches))
        )
        is_damage = (on_dirt > _MOSTLY) & (total(dirt > _SHOWS, reached) > 0)
        is_scene = on_any < _HARDLY
    known, error = found.is_plausible & (is_damage | is_scene), total(dirt.square(), reached)
    for model, own in (("DIRT", ~found.is_dropout), ("DROPOUTS", found.is_dropout)):
        yield model, _chosen(known & own, found.features, is_damage, found.changed, error)


def _cover_a_speck(owners: Tensor, specks: Sequence[Speck], count: int) -> Tensor:
    """Say which candidates would repair half of a listed speck, or more."""
    covers = np.zeros(count + 1, bool)
    for speck in specks:
        pixels = np.bincount(owners.numpy()[speck.pixels], minlength=count + 1)
        covers |= pixels >= pixels.sum() / 2
    return torch.from_numpy(covers[1:])


def _lines(context: Context, shot: WornShot) -> Cases:
    found, frame = find_lines(context.lines), context.frames
    number, residual = context.numbers[0], frame.logits.residual
    depth = _like(shot.scratches[number], residual)
    change = ridge(_like(shot.video[number].float().mean(-1)[None], residual), _BESIDE).abs()

    def total(values: Tensor) -> Tensor:
        pooled = values.unflatten(-2, (-1, ROWS_POOLED)).sum(-2).take(found.places)
        return (pooled * (found.outline > 0)).sum((1, 2))

    energy = change.square() + 4
    share = total(energy * (greatest(depth, 1, (-1,)) > _TRACE)) / (total(energy) + 1e-6)
    error = total(depth.square() * (depth > _SCRATCH_SHOWS))
    is_damage = (share > _MOSTLY) & (error > 0)
    known = found.is_plausible & (is_damage | (share < _HARDLY)) & (total(energy) > 0)
    return _chosen(known, found.features, is_damage, total(change > _VISIBLE), error)


def _like(plane: Tensor, padded: Tensor) -> Tensor:
    """Pad ``(1, H, W)`` to the size at which the detector holds the frame."""
    margins = 0, padded.shape[-1] - plane.shape[-1], 0, padded.shape[-2] - plane.shape[-2]
    return pad(plane[None], margins, "replicate")


def _chosen(known: Tensor, features: Features, *columns: Tensor) -> Cases:
    table = torch.stack(list(features.values()), 1)
    return Cases(tuple(features), *(values[known].numpy() for values in (table, *columns)))


def _joined(parts: Sequence[Cases]) -> Cases:
    return Cases(
        parts[0].names, *map(np.concatenate, zip(*(part[1:] for part in parts), strict=True))
    )
