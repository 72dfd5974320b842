"""Solid damage: each kind in its own way, and only in the places and frames that hold it."""

from collections.abc import Iterator

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from ..._vision.filters import pooled
from ..._vision.holes import CELL, find_zones, persistent_part, wide_cells
from ..._vision.morphology import any_in_cells, anywhere, true_counts
from ..._vision.regions import Region, bounds, groups, runs
from ..._vision.repeats import LONGEST_HOLD, repeats_in
from .._base import Choices
from .._problem import Problem
from .borrowing.averaging import fill_by_averaging
from .borrowing.pauses import borrow, pauses_around
from .borrowing.sweeps import fill_through_shot
from .grain import add_grain
from .groups.grouping import polish, solve_in_groups
from .groups.mosaic import Mosaic
from .interpolation import interpolate_lost
from .letterbox import cropped, picture_of, with_flat_bars
from .regression import Regression
from .schedule import EFFORTS, NonlocalOptions

_CONTEXT = 32  # pixels kept around a hole that is solved in groups
_LARGEST_IN_MOSAIC = 2 * (_CONTEXT + CELL)  # small holes, such as dead pixels, share one solve
_BORROWERS = 4  # frames that take from the same pause
_FEW_WIDE = 0.03  # of the damaged cells. Tuned: in dense dust the groups gain nothing
_CHUNK = 24  # frames of a persistent hole that are worked on at once
# Tuned: in a large lost frame, groups gain only where the two sides disagree by this much.
_SMALL_FRAME, _DISAGREEMENT = 352 * 288, 6 / 255


def fill_solid(
    video: Tensor, observed: Tensor, options: NonlocalOptions, choices: Choices | None
) -> Iterator[Tensor]:
    """Fill one shot in place. Yields how much each step changed."""
    problem = Problem(video, observed)
    if anywhere(persistent_part(~observed[..., 0]) & observed.flatten(1).any(1)[:, None, None]):
        rows, columns = picture = picture_of(problem)
        if video[:, rows, columns].shape != video.shape:
            inner = cropped(problem, picture)
            changes = list(_fill_once(*inner, options, choices))
            video.copy_(with_flat_bars(problem, picture))[:, rows, columns] = inner.data
            yield from changes or [video.new_ones(())]
            return
    yield from _fill_once(video, observed, options, choices)


def _fill_once(
    video: Tensor, observed: Tensor, options: NonlocalOptions, choices: Choices | None
) -> Iterator[Tensor]:
    """A picture that several frames show is filled in one of them."""
    firsts = first_showings(video, observed[..., 0])
    pictures, places = np.unique(firsts, return_inverse=True)
    if len(pictures) == len(video):
        yield from _fill_pictures(video, observed, options, choices)
        return
    shown, masks = (x[torch.from_numpy(pictures).to(video.device)] for x in (video, observed))
    changes = list(_fill_pictures(shown, masks, options, choices))
    for frame, known, place in zip(video, observed, places, strict=True):
        torch.where(known, frame, shown[place], out=frame)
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


def _fill_pictures(
    video: Tensor, observed: Tensor, options: NonlocalOptions, choices: Choices | None
) -> Iterator[Tensor]:
    known = observed[..., 0].clone()
    counts = true_counts(known).cpu().numpy()
    seen = counts > 0
    wide = np.zeros((len(video), *(-(-side // CELL) for side in known.shape[1:])), bool)
    averaged = None  # a persistent hole takes its grain from its sources
    if (counts[seen] < known[0].numel()).any():
        # Lost frames are left out meanwhile, and are then made from whole ones.
        kept = slice(None) if seen.all() else torch.from_numpy(seen).to(video.device)
        frames, masks = video[kept], known[kept]
        lasts = persistent_part(~masks)
        if anywhere(lasts):
            _fill_from_pauses(frames, masks, lasts, counts[seen], options)
            yield video.new_ones(())
            yield from _fill_wide(frames, masks, options)
        averaged = torch.zeros_like(known)
        averaged[kept] = ~masks
        transient = ~(masks | lasts)
        wide[seen] = _worth_polishing(transient)
        yield from _fill_transient(frames, masks, transient, options)
        if anywhere(lasts):
            yield from _fill_thin(frames, masks, options, choices)
        if not seen.all():
            video[kept] = frames
    if not seen.all():
        mismatch = pooled(interpolate_lost(video, seen.tolist())[None], CELL)[0]
        small = known[0].numel() <= _SMALL_FRAME
        wide[~seen] = True if small else (mismatch > _DISAGREEMENT).cpu().numpy()
        yield video.new_ones(())
    yield from _polish(video, observed, wide, options)
    if averaged is not None and add_grain(video, observed[..., 0], averaged):
        yield video.new_zeros(())


def _fill_from_pauses(
    video: Tensor, known: Tensor, wanted: Tensor, counts: np.ndarray, options: NonlocalOptions
) -> None:
    """``counts`` are of each frame's known pixels. The groups see to a pause within their reach."""
    missing, reach = (known[0].numel() - counts).tolist(), EFFORTS[options.effort].reach
    for start in range(0, len(video), _BORROWERS):
        frames = range(start, min(start + _BORROWERS, len(video)))
        pauses = pauses_around(frames, missing, range(len(video)))
        if all(min(abs(pause - index) for index in frames) > reach / 2 for pause in pauses):
            for pause in pauses:
                part = slice(start, frames.stop)
                borrow(video[part], known[part], wanted[part], video[pause], known[pause])


def _fill_wide(video: Tensor, known: Tensor, options: NonlocalOptions) -> Iterator[Tensor]:
    for box, inside in find_zones(
        list(wide_cells(known[..., None]).cpu().numpy()), known.shape[1:]
    ):
        crops, masks = video[:, box[0], box[1]], known[:, box[0], box[1], None]
        chunks = list(map(Problem, crops.split(_CHUNK), masks.split(_CHUNK)))
        swept = fill_through_shot(chunks.__getitem__, len(chunks), options)
        estimate = torch.cat([part.estimate for part in swept])
        zone = torch.from_numpy(inside).to(video.device)[..., None]
        crops.copy_(torch.where(zone, estimate, crops))
        masks |= zone
        yield video.new_ones(())


def _fill_transient(
    video: Tensor, known: Tensor, wanted: Tensor, options: NonlocalOptions
) -> Iterator[Tensor]:
    neighbours = EFFORTS[options.effort].neighbours
    damaged = wanted.flatten(1).view(torch.uint8).amax(1).cpu().numpy()
    for span in runs(damaged, neighbours):
        easy = fill_by_averaging(video[span], known[span], wanted[span], neighbours)
        yield video.new_ones(())
        if anywhere(hard := wanted[span] & ~easy):
            yield from Regression(video[span], known[span] | easy, hard, neighbours).rounds()
        known[span] |= wanted[span]


def _fill_thin(
    video: Tensor, known: Tensor, options: NonlocalOptions, choices: Choices | None
) -> Iterator[Tensor]:
    cells, size = any_in_cells(~known, CELL).cpu().numpy(), known.shape[1:]
    batches: dict[tuple[int, ...], list[Region]] = {}
    for number, group in enumerate(groups(np.asarray(cells.any(0)), _CONTEXT // CELL)):
        box = bounds(group, CELL, _CONTEXT, size)
        alone = max(side.stop - side.start for side in box) > _LARGEST_IN_MOSAIC
        for span in runs((cells & group).any((1, 2)), EFFORTS[options.effort].reach):
            batches.setdefault((span.start, span.stop, number if alone else -1), []).append(box)
    for (start, stop, _), boxes in batches.items():
        mosaic = Mosaic(boxes, size, video.device)
        crop, mask = mosaic.cut(video[start:stop]), mosaic.cut(known[start:stop, ..., None])
        for step in solve_in_groups(Problem(crop * mask, mask), options, choices):
            mosaic.paste(video[start:stop], step.estimate)
            yield step.change


def _worth_polishing(holes: Tensor) -> np.ndarray:
    """The cells in the middle of wide holes, unless they are a few among much dust."""
    cells = torch.stack([wide_cells(~holes[..., None]), any_in_cells(holes, CELL)])
    wide, damaged = cells.cpu().numpy()
    return wide & (wide.sum() >= _FEW_WIDE * damaged.sum())


def _polish(
    video: Tensor, observed: Tensor, wide: np.ndarray, options: NonlocalOptions
) -> Iterator[Tensor]:
    """The middle of a ``wide`` cell is far from any data, and gains from the groups' prior."""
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
