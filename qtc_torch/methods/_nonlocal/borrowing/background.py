"""The still background under a wide hole: the median of many frames, held by the camera's motion.

A local flow is dragged into a hole by whatever moves beside it, and the scene there melts. A
camera's motion is not, and a median leaves out what passes through. Each place on the hole's rim
votes on whether that background fits it, so that a moving neighbour sways only its own part.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...._vision.camera import grid_through, inverted, places_in, refined
from ...._vision.exposure import robust_exposure
from ...._vision.filters import blur, enlarged, mean_over_time, pooled
from ...._vision.flow import sample
from ...._vision.morphology import true_indices
from ...._vision.pyramids import pyramid_fill
from ...._vision.regions import Region
from ...._vision.seams import rim_of, seam_correction
from .comparison import CELL

# Tuned on holes that cross thirty shots, under a still camera, a pan and a shake.
_ALIKE = 6 / 255  # of white: within this of their median, two sources show the same
_ALIKE_IN_NOISE = 4.0  # times their usual distance from it, if that is more
_LEAST_TRAVEL = 12  # pixels: a camera that moves less uncovers little of a fixed hole
_DIM = 0.3  # of the brightest frame's gain: a darker one is no source
_RIM = 2  # pixels around a hole that vote
_SLACK = 2.0  # times the key frames' squared error there, within which the background fits
_UNSEEN_ERROR = (3 / 255) ** 2  # a squared error that is allowed besides
_SHADOW = 0.03  # the share of a broad difference's square that counts, as it may be a shadow
_VOTES = (0.4, 0.6)  # the shares of the vote from which it is used at all, and alone
_AGREEMENT = (0.4, 0.65)  # the same for the share of its sources that show the same
_STRICT_SLACK = 3.5  # times the key frames' error, beyond which a part of the rim is not rigid
_LEAST_ERROR = (1.5 / 255) ** 2  # is added to each squared error before two are compared
_OVER_THE_BEST = 4.0  # times the best quarter's error, beyond which a part is not rigid either
_VISIBLE_ERROR = (5 / 255) ** 2  # and by this much more
_NOT_RIGID = (0.35, 0.22)  # the shares of a rim with which the background is used at all, and fully
_STEADYING_FRAMES = 3.0  # frames over which the weights of that share's mean fall by e
_FEWEST_SOURCES = 3  # of a pixel on the rim; its own frame is one, and must not decide alone
_SEAM_OUTLIER = 20 / 255  # of white: a greater step on the rim is a thing, and not the light
_FAIR_FIT = 1.2  # times the key frames' error, under which a still camera needs no rival


class Sources(NamedTuple):
    """The frames to be filled, and after them some from further away in the shot."""

    frames: Tensor  #: ``(N, 4, H, W)``: colour and known share
    cameras: Tensor  #: the homography from the first frame to each
    gains: Tensor  #: ``(N, 1, 1, 1)``: how brightly each was lit


class Background(NamedTuple):
    picture: Tensor  #: ``(T, 3, h, w)``, over the view
    share: Tensor  #: ``(T, 1, h, w)``: how far it should take the place of the key frames' fill
    misfit: float  #: the geometric mean of its error on the rim, over theirs


def background_of(sources: Sources, view: Region, rival: Tensor) -> Background | None:
    """Try a still camera and a moving one. ``rival`` is what the key frames show in the view."""
    frames, count = sources.frames[..., view[0], view[1]], len(rival)
    is_lit = sources.gains >= _DIM * sources.gains[:count].amax()
    shifts = sources.cameras[:, :2, 2] / sources.cameras[:, 2:, 2]
    travel = (shifts.amax(0) - shifts.amin(0)).amax() * (max(sources.frames.shape[-2:]) / 2)
    uncovered = (frames[:, 3].amax(0) - frames[:count, 3].amin(0)).amax()
    hole_moves, camera_moves = torch.stack([uncovered > 0, travel > _LEAST_TRAVEL]).tolist()
    tried = [_judged(_median(frames, is_lit), frames[:count], rival)] if hole_moves else []
    needs_a_mosaic = tried[0].misfit > _FAIR_FIT if tried else camera_moves
    if needs_a_mosaic:
        mosaic = _through_a_mosaic(sources, is_lit, count, view)
        tried.append(_judged(mosaic, frames[:count], rival))
    return min(tried, key=lambda one: one.misfit, default=None)


def _median(frames: Tensor, is_lit: Tensor) -> Tensor:
    """Give ``(1, 5, h, w)``: the colour, how many frames show it, and the share that agree."""
    colour, is_shown = frames[:, :3], (frames[:, 3:] > 0.99) & is_lit
    middle = colour.masked_fill(~is_shown, torch.nan).nanmedian(0, keepdim=True).values
    apart = (colour - middle).abs_().amax(1, keepdim=True).masked_fill_(~is_shown, torch.nan)
    alike = (_ALIKE_IN_NOISE * apart[..., ::4, ::4].nanmedian()).nan_to_num().clamp(min=_ALIKE)
    weights = (1 + (apart / alike).square_()).pow_(-2).nan_to_num_()
    count, agreeing = (x.sum(0, keepdim=True).to(colour.dtype) for x in (is_shown, apart < alike))
    mean = (colour * weights).sum(0, keepdim=True) / weights.sum(0, keepdim=True).clamp(min=1e-20)
    is_seen = count.clamp(max=1)
    return torch.cat([pyramid_fill(mean, is_seen), count, agreeing / count.clamp(min=1)], 1)


def _through_a_mosaic(sources: Sources, is_lit: Tensor, count: int, view: Region) -> Tensor:
    """Take the `_median` as the middle frame sees it, and move that into each frame's view."""
    frames, lit = sources.frames, true_indices(is_lit[:count])
    middle = lit[len(lit) // 2, None]
    greys = torch.cat([frames[:, :3].mean(1, keepdim=True), frames[:, 3:]], 1)
    onward = refined(sources.cameras @ inverted(sources.cameras[middle]), greys[middle], greys)
    wanted = grid_through(inverted(onward[:count]), places_in(frames)[view])

    # The mosaic has the middle frame's pixels, as far as any view reaches, and so beyond its edges.
    margins = frames.shape[-2] // 2, frames.shape[-1] // 2
    places = places_in(frames, margins)
    low, high = wanted.flatten(0, 2).aminmax(dim=0)
    step = places[1, 1] - places[0, 0]
    first, last = ((torch.stack([low, high]) - places[0, 0]) / step).clamp(0, 1e6).long().tolist()
    top, left = (min(max(first[1 - axis] - 2, 0), places.shape[axis] - 1) for axis in (0, 1))
    places = places[top : last[1] + 4, left : last[0] + 4]
    grid = grid_through(onward, places)
    colours = sample(frames[:, :3], grid, "bicubic")
    mosaic = _median(torch.cat([colours, sample(frames[:, 3:], grid, outside="zeros")], 1), is_lit)

    centre, extent = (places[-1, -1] + places[0, 0]) / 2, places[-1, -1] - places[0, 0] + step
    grid, mosaic = 2 * (wanted - centre) / extent, mosaic.expand(count, -1, -1, -1)
    colours = sample(mosaic[:, :3], grid, "bicubic")
    return torch.cat([colours, sample(mosaic[:, 3:], grid, outside="zeros")], 1)


def _judged(median: Tensor, frames: Tensor, rival: Tensor) -> Background:
    """Relight a `_median` for each frame, and let the rim of the hole vote on it."""
    picture, count, agreement = median.split([3, 1, 1], 1)
    colour, known = frames.split([3, 1], 1)
    compared = known * (count >= _FEWEST_SOURCES)
    weights = pooled(compared, CELL).floor_()
    picture = robust_exposure(pooled(picture, CELL), pooled(colour, CELL), weights).applied(picture)

    rim = rim_of(known, _RIM)
    voters = pooled(rim * compared, CELL)
    ours, theirs = (_cell_errors(x - colour, rim * compared) for x in (picture, rival))
    fits = (ours < _SLACK * theirs + _UNSEEN_ERROR).to(ours.dtype)
    votes = pyramid_fill(blur(fits * voters), blur(voters))
    share = enlarged(_ramp(votes, *_VOTES), CELL, known.shape[-2:])
    share = share * _rigidity(ours, theirs, voters)
    share = share * count.clamp(max=1) * _ramp(blur(agreement, 2), *_AGREEMENT)

    error = colour - picture
    is_light = 1 / (1 + error.square().mean(1, keepdim=True) / _SEAM_OUTLIER**2).square()
    picture = picture + seam_correction(error, known, rim * is_light * count.clamp(max=1))
    ratios = ((ours + _LEAST_ERROR) / (theirs + _LEAST_ERROR)).log()
    return Background(
        picture, share, float(((ratios * voters).sum() / (voters.sum() + 1e-6)).exp())
    )


def _rigidity(ours: Tensor, theirs: Tensor, voters: Tensor) -> Tensor:
    """Judge from 0 to 1 whether each frame's hole lies on the background at all.

    One neighbour spoils a quarter of the rim. If more is spoilt, the hole hides something that
    moves, or the scene has depth, and the plain parts that fit prove nothing.
    """
    best = ours.masked_fill(voters == 0, torch.nan).flatten(1).nanquantile(0.25, 1)
    is_spoilt = ours + _LEAST_ERROR > _STRICT_SLACK * (theirs + _LEAST_ERROR)
    is_spoilt |= ours > _OVER_THE_BEST * best.view(-1, 1, 1, 1) + _VISIBLE_ERROR
    sums = torch.cat([is_spoilt * voters, voters], 1).sum((2, 3), keepdim=True)
    spoilt, total = mean_over_time(sums, _STEADYING_FRAMES).split(1, 1)
    return _ramp((spoilt + 1e-3) / (total + 1e-3), *_NOT_RIGID)


def _cell_errors(errors: Tensor, weights: Tensor) -> Tensor:
    """Give each cell's mean squared error, in which what the cell's pixels share counts less."""
    terms = torch.cat([errors, errors.square().mean(1, keepdim=True)], 1).mul_(weights)
    offset, squared = (pooled(terms, CELL) / pooled(weights, CELL).clamp(min=1e-3)).split(3, 1)
    return squared - (1 - _SHADOW) * offset.square().mean(1, keepdim=True)


def _ramp(values: Tensor, start: float, end: float) -> Tensor:
    return ((values - start) / (end - start)).clamp(0, 1)
