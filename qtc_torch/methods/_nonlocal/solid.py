"""Solid damage: each kind in its own way, and only in the places and frames that hold it."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from ..._vision.exposure import plain_exposure
from ..._vision.filters import pooled
from ..._vision.holes import CELL, Zone, persistent_part, wide_cells
from ..._vision.morphology import any_in_cells, anywhere, true_counts
from ..._vision.motion import Motion
from ..._vision.regions import Region, bounds, groups, runs
from ..._vision.repeats import LONGEST_HOLD, repeats_in
from .._base import Choices
from .._problem import Problem
from .borrowing.averaging import fill_by_averaging
from .borrowing.sweeps import fill_through_shot
from .classify import Kinds, classify
from .grain import add_grain
from .groups.grouping import polish, solve_in_groups
from .groups.mosaic import Mosaic
from .interpolation import interpolate_lost
from .letterbox import picture_of, with_flat_bars
from .regression import Regression
from .schedule import EFFORTS, NonlocalOptions

_CONTEXT = 32  # pixels kept around a hole that is solved in groups
_LARGEST_IN_MOSAIC = 2 * (_CONTEXT + CELL)  # small holes, such as dead pixels, share one solve
_FEW_WIDE = 0.03  # of the damaged cells. Tuned: in dense dust the groups gain nothing
_CHUNK = 24  # frames of a persistent hole that are worked on at once
_SMALL_FRAME = 352 * 288  # pixels: a lost frame of up to this size is polished all over
# Of white; tuned: a larger one gains only where its two sides differ so much.
_DISAGREEMENT = 6 / 255


class Shot(NamedTuple):
    """The frames of one shot. ``video`` and ``invented`` are filled in place."""

    video: Tensor
    observed: Tensor
    invented: Tensor  #: ``(T, H, W)``: the filled pixels that no frame shows

    def part(self, *index: Any) -> "Shot":
        """Copy some frames or places."""
        return Shot(*(whole[index].clone(memory_format=torch.contiguous_format) for whole in self))

    def take_from(self, part: "Shot", *index: Any) -> None:
        self.video[index], self.invented[index] = part.video, part.invented


def fill_solid(shot: Shot, options: NonlocalOptions, choices: Choices | None) -> Iterator[Tensor]:
    """Fill one shot in place, and yield how much each step changed."""
    video, observed, _ = shot
    problem = Problem(video, observed)
    if anywhere(persistent_part(~observed[..., 0]) & observed.flatten(1).any(1)[:, None, None]):
        picture = picture_of(problem)
        if video[0][picture].shape != video[0].shape:
            inner = shot.part(slice(None), *picture)
            changes = list(_fill_unique_frames(inner, options, choices))
            video.copy_(with_flat_bars(problem, picture))
            shot.take_from(inner, slice(None), *picture)
            yield from changes or [video.new_ones(())]
            return
    yield from _fill_unique_frames(shot, options, choices)


def _fill_unique_frames(
    shot: Shot, options: NonlocalOptions, choices: Choices | None
) -> Iterator[Tensor]:
    """Fill a picture that several frames show in only one of them."""
    firsts, places = np.unique(
        first_showings(shot.video, shot.observed[..., 0]), return_inverse=True
    )
    if len(firsts) == len(shot.video):
        yield from _fill_frames(shot, options, choices)
        return
    unique = shot.part(torch.from_numpy(firsts).to(shot.video.device))
    changes = list(_fill_frames(unique, options, choices))
    for frame, known, place in zip(shot.video, shot.observed, places, strict=True):
        torch.where(known, frame, unique.video[place], out=frame)
    shot.invented.copy_(unique.invented[torch.from_numpy(places).to(shot.video.device)])
    yield from changes


def first_showings(video: Tensor, known: Tensor) -> np.ndarray:
    """Give the frame that first shows each frame's picture and holes; as a rule, that is itself."""
    counts, firsts = true_counts(known).cpu().numpy(), np.arange(len(video))
    as_damaged = (counts[1:] == counts[:-1]) & (counts[1:] > 0) & (counts[1:] < known[0].numel())
    # A mask that lasts longer than any run of repeats is an overlay.
    brief = [
        run
        for run in (runs(as_damaged) if as_damaged.any() else ())
        if run.stop - run.start < LONGEST_HOLD
    ]
    is_repeat = repeats_in(video, known[..., None]) if brief else np.zeros(0, bool)
    for later in (index + 1 for run in brief for index in range(run.start, run.stop)):
        if is_repeat[later] and torch.equal(known[later], known[later - 1]):
            firsts[later] = firsts[later - 1]
    return firsts


def _fill_frames(shot: Shot, options: NonlocalOptions, choices: Choices | None) -> Iterator[Tensor]:
    """Fill the holes, then make any lost frames from whole ones, then polish and add grain."""
    video, observed, _ = shot
    known = observed[..., 0]
    counts = true_counts(known).cpu().numpy()
    seen = counts > 0
    middles = np.zeros((len(video), *(-(-side // CELL) for side in known.shape[1:])), bool)
    motion, averaged = Motion(video, known), None
    if (counts[seen] < known[0].numel()).any():
        kept = slice(None) if seen.all() else torch.from_numpy(seen).to(video.device)
        frames = shot if seen.all() else shot.part(kept)
        kinds = classify(~frames.observed[..., 0])
        own_motion = motion if seen.all() else Motion(frames.video, frames.observed[..., 0])
        yield from _fill_kinds(frames, kinds, own_motion, options, choices)
        if kinds.transient is not None:
            middles[seen] = _worth_polishing(kinds.transient, EFFORTS[options.effort].leniency)
        # A wide hole takes its grain from its sources.
        if masks := [mask for mask in (kinds.transient, kinds.thin) if mask is not None]:
            averaged = torch.zeros_like(known)
            averaged[kept] = masks[0] | masks[-1]
        if not seen.all():
            shot.take_from(frames, kept)
    if not seen.all():
        mismatch = pooled(interpolate_lost(video, seen.tolist())[None], CELL)[0]
        is_small = known[0].numel() <= _SMALL_FRAME
        middles[~seen] = True if is_small else (mismatch > _DISAGREEMENT).cpu().numpy()
        yield video.new_ones(())
    yield from _polish(video, observed, middles, options)
    if averaged is not None and add_grain(video, known, averaged, motion):
        yield video.new_zeros(())


def _fill_kinds(
    shot: Shot, kinds: Kinds, motion: Motion, options: NonlocalOptions, choices: Choices | None
) -> Iterator[Tensor]:
    known = shot.observed[..., 0]
    if kinds.wide is not None:
        yield from _fill_wide(shot, kinds.zones, options)
        known = known | kinds.wide
    if kinds.transient is not None:
        yield from _fill_transient(shot.video, known, kinds.transient, motion, options)
    if kinds.thin is not None:
        yield from _fill_thin(shot, kinds.thin, options, choices)


def _fill_wide(shot: Shot, zones: list[Zone], options: NonlocalOptions) -> Iterator[Tensor]:
    for box, inside in zones:
        crops, masks, invented = (whole[:, box[0], box[1]] for whole in shot)
        chunks = list(map(Problem, crops.split(_CHUNK), masks.split(_CHUNK)))
        swept = fill_through_shot(chunks.__getitem__, len(chunks), options)
        estimate, unseen = map(torch.cat, zip(*swept, strict=True))
        zone = torch.from_numpy(inside).to(crops.device)
        crops.copy_(torch.where(zone[..., None], estimate, crops))
        invented |= unseen & zone
        yield crops.new_ones(())


def _fill_transient(
    video: Tensor, known: Tensor, wanted: Tensor, motion: Motion, options: NonlocalOptions
) -> Iterator[Tensor]:
    neighbours, leniency = (effort := EFFORTS[options.effort]).neighbours, effort.leniency
    damaged = wanted.flatten(1).view(torch.uint8).amax(1).cpu().numpy()
    for span in runs(damaged, neighbours):
        easy = fill_by_averaging(
            video[span], known[span], wanted[span], neighbours, motion.during(span), leniency
        )
        yield video.new_ones(())
        if anywhere(hard := wanted[span] & ~easy):
            yield from Regression(video[span], known[span] | easy, hard, neighbours).rounds()


def _fill_thin(
    shot: Shot, thin: Tensor, options: NonlocalOptions, choices: Choices | None
) -> Iterator[Tensor]:
    cells, size = any_in_cells(thin, CELL).cpu().numpy(), thin.shape[1:]
    batches: dict[tuple[int, ...], list[Region]] = {}
    for number, group in enumerate(groups(np.asarray(cells.any(0)), _CONTEXT // CELL)):
        box = bounds(group, CELL, _CONTEXT, size)
        alone = max(side.stop - side.start for side in box) > _LARGEST_IN_MOSAIC
        for span in runs((cells & group).any((1, 2)), EFFORTS[options.effort].reach):
            batches.setdefault((span.start, span.stop, number if alone else -1), []).append(box)
    for (start, stop, _), boxes in batches.items():
        mosaic, video = Mosaic(boxes, size, thin.device), shot.video[start:stop]
        crop, mask = mosaic.cut(video), ~mosaic.cut(thin[start:stop, ..., None])
        # It is solved in one light, so that patches match through a fade or flicker.
        light = plain_exposure(crop.movedim(-1, 1), mask.movedim(-1, 1).to(crop.dtype))
        even = light.undone(crop.movedim(-1, 1)).movedim(1, -1).contiguous()
        for step in solve_in_groups(
            Problem(even * mask, mask), options, choices, notes_invention=True
        ):
            estimate = light.applied(step.estimate.movedim(-1, 1)).movedim(1, -1)
            mosaic.paste(video, crop.where(mask, estimate))
            yield step.change
        if step.invented is not None:
            invented = shot.invented[start:stop, ..., None]
            mosaic.paste(invented, mosaic.cut(invented) | step.invented[..., None])


def _worth_polishing(holes: Tensor, leniency: float) -> np.ndarray:
    """Find the cells in the middle of wide holes, unless they are few among much dust."""
    cells = torch.stack([wide_cells(~holes[..., None]), any_in_cells(holes, CELL)])
    wide, damaged = cells.cpu().numpy()
    return wide & (wide.sum() >= leniency * _FEW_WIDE * damaged.sum())


def _polish(
    video: Tensor, observed: Tensor, wide: np.ndarray, options: NonlocalOptions
) -> Iterator[Tensor]:
    """Refine the ``wide`` cells in groups, since their middles are far from any data."""
    reach = EFFORTS[options.effort].reach
    for group in groups(np.asarray(wide.any(0)), 1):
        box = bounds(group, CELL, _CONTEXT, observed.shape[1:3])
        for span in runs((wide & group).any((1, 2)), reach):
            crop = video[span, box[0], box[1]]
            near = ndimage.maximum_filter(wide[span] & group, (1, 3, 3))
            near = near.repeat(CELL, 1).repeat(CELL, 2)[:, box[0], box[1], None]
            mask = observed[span, box[0], box[1]] | ~torch.from_numpy(near).to(video.device)
            for step in polish(Problem(crop * mask, mask), crop.contiguous(), options):
                crop.copy_(step.estimate)
                yield step.change
