"""From the pictures of a clip to each pixel's log odds of being damage."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice, pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._base.devices import batch_size
from .._solving.lookahead import in_context
from .._vision.filters import enlarged, pooled
from .alignment import both_ways, is_cut
from .cadence import Frame, Hold
from .evidence import REACH, Neighbour, Surroundings, gather
from .impulses import lone_surprises, weigh_impulses
from .network import Networks, run_quickly
from .views import ROWS_POOLED, View, reductions, rows_pooled

NEVER = -30.0  #: the log odds of what was not looked for

# Bands have a fixed size, so that what is found does not follow the free memory.
BAND_PIXELS, _BAND_STEP, _BAND_MARGIN = 1280 * 800, 16, 32
_MOST_LINKED, _LINKED_PIXELS = 12, 12 * 1280 * 720
_COARSE_DOUBT = 2.0  # the log odds that the reduced search must make up
_FEWEST_NEIGHBOURS = 2  # with one, either picture could hold the dirt


class Odds(NamedTuple):
    """Log odds for one picture, each ``(1, 1, h, w)`` at its finest size of search."""

    brief: Tensor  #: of damage that this picture alone has
    dropout: Tensor  #: that such damage is a dropout, and not dirt
    scratch: Tensor  #: with its rows pooled
    residual: Tensor  #: against the neighbours: how far a fill would change each pixel
    surprise: Tensor | None  #: of an impulse, by the neighbours; only if the picture has impulses


@dataclass
class Picture:
    numbers: range
    views: list[View]  #: one for each of the `reductions`
    colour: Tensor  #: ``(1, 3, H, W)`` bytes, at full size
    impulses: Tensor | None  #: their log odds, at full size
    #: the flows to the pictures before and after, unless a cut lies between
    backward: Tensor | None = field(default=None, init=False)
    forward: Tensor | None = field(default=None, init=False)


class Judged(NamedTuple):
    numbers: range
    colour: Tensor
    impulses: Tensor | None
    odds: Odds
    small: Tensor  #: its grey, at half the size of the odds
    ridges: Tensor  #: the thicker ones of its `View`
    steps: tuple[Tensor | None, Tensor | None]  #: the flows backward and forward, at half size
    searched: bool  #: False if its shot is too short to tell dirt from the scene


def as_colour(frame: Frame, white: float, device: torch.device) -> tuple[Tensor, Tensor]:
    """``(1, 3, H, W)`` from 0 to 1, black where it is not known; and that mask."""
    known = frame.observed.to(device).movedim(-1, 0)[None].all(1, keepdim=True)
    planes = frame.pixels.to(device).movedim(-1, 0)[None]
    colour = planes.to(torch.float32, copy=True, memory_format=torch.contiguous_format)
    return colour.div_(white).clamp_(0, 1).masked_fill_(~known, 0), known


def pictures(
    holds: Iterable[Hold], white: float, device: torch.device, with_impulses: bool
) -> Iterator[Picture]:
    """Impulses are mended first, as they would drown all other evidence."""
    for before, (frame, numbers), after in in_context(holds, int(with_impulses)):
        impulses, (colour, known) = None, as_colour(frame, white, device)
        beside = (as_colour(other.frame, white, device)[0] for other in before + after)
        if with_impulses and (weighed := weigh_impulses(colour, beside)):
            impulses, colour = weighed[0].masked_fill_(~known, NEVER), weighed[1]
        views = [
            View.of(pooled(colour, factor), pooled(known.to(colour.dtype), factor) == 1)
            for factor in reductions(*colour.shape[-2:])
        ]
        colour = colour.mul_(255).round_().byte()  # and the floats are let go while this waits
        yield Picture(numbers, views, colour, impulses)


def judged(
    pictures: Iterable[Picture], skip: int = 0, networks: Networks = run_quickly
) -> Iterator[Judged]:
    """The first ``skip`` serve only as neighbours."""
    for before, picture, after in islice(in_context(_linked(pictures), REACH), skip, None):
        earlier = _up_to_a_cut([p.backward for p in (picture, *before)], before)
        later = _up_to_a_cut([p.forward for p in (picture, *after)], after)
        odds, *coarser = (
            _odds(picture, earlier, later, size, networks) for size in range(len(picture.views))
        )
        for coarse in coarser:
            odds = _joined(odds, coarse)
        searched = len(earlier) + len(later) >= _FEWEST_NEIGHBOURS
        if not searched:
            odds.brief.fill_(NEVER)
        view, steps = picture.views[0], (picture.backward, picture.forward)
        odds.brief.masked_fill_(view.known == 0, NEVER)
        odds.scratch.masked_fill_(rows_pooled(view.known) < 0.5, NEVER)
        impulses, (height, width) = picture.impulses, picture.colour.shape[-2:]
        if impulses is not None and odds.surprise is not None and reductions(height, width)[0] == 1:
            surprise = odds.surprise.masked_fill_(view.known == 0, NEVER)
            impulses = impulses.maximum(surprise[..., :height, :width])
        small, ridges = view.small[:, :1], view.ridges[:, 1:]
        yield Judged(
            picture.numbers, picture.colour, impulses, odds, small, ridges, steps, searched
        )


def _linked(pictures: Iterable[Picture]) -> Iterator[Picture]:
    """With their flows. A GPU finds those of several pictures in the launches of one."""
    stream = iter(pictures)
    if (first := next(stream, None)) is None:
        return
    row, grey = [first], first.views[0].grey
    count = batch_size(grey, cpu=1, gpu=min(max(_LINKED_PIXELS // grey.numel(), 1), _MOST_LINKED))
    del first, grey
    yield row[0]
    while len(row := [row[-1], *islice(stream, count)]) > 1:
        views = [picture.views[0] for picture in row]
        forward, backward = (way.split(1) for way in both_ways(torch.cat([v.small for v in views])))
        cuts = torch.stack(list(map(is_cut, views, views[1:], forward))).tolist()
        for place, (last, picture) in enumerate(pairwise(row)):
            if not cuts[place]:
                last.forward, picture.backward = forward[place], backward[place]
            yield picture


def _up_to_a_cut(steps: list[Tensor | None], others: list[Picture]) -> list[tuple[Picture, Tensor]]:
    reached = []
    for step, other in zip(steps, others, strict=False):
        if step is None:
            break
        reached.append((other, step))
    return reached


def _odds(
    picture: Picture,
    earlier: Sequence[tuple[Picture, Tensor]],
    later: Sequence[tuple[Picture, Tensor]],
    size: int,
    networks: Networks,
) -> Odds:
    """At the ``size``-th of its `reductions`."""
    own = picture.views[size]
    before, after = (
        [
            Neighbour(other.views[size], _reduced(step, own) if size else step)
            for other, step in side
        ]
        for side in (earlier, later)
    )
    around = Surroundings.of(own, before, after)
    spots, lines, surprises = [], [], []
    for rows, kept in _bands(*own.grey.shape[-2:]):
        evidence = gather(own, around, rows)
        residual = evidence.residual
        odds = networks("spots", evidence.spots)
        spots.append(torch.cat([odds[..., kept, :], residual[..., kept, :]], 1))
        lines.append(evidence.lines[..., kept.start // ROWS_POOLED : kept.stop // ROWS_POOLED, :])
        if picture.impulses is not None:
            surprises.append(lone_surprises(evidence.nearest)[..., kept, :])
    brief, dropout, residual = torch.cat(spots, -2).split(1, 1)
    scratch = networks("lines", torch.cat(lines, -2))
    return Odds(brief, dropout, scratch, residual, torch.cat(surprises, -2) if surprises else None)


def _reduced(flow: Tensor, view: View) -> Tensor:
    """For a view of half the size."""
    cells, (height, width) = pooled(flow, 2) / 2, view.small.shape[-2:]
    return pad(cells, (0, width - cells.shape[-1], 0, height - cells.shape[-2]), "replicate")


def _joined(fine: Odds, coarse: Odds) -> Odds:
    def surer(ours: Tensor, theirs: Tensor) -> Tensor:
        return ours.maximum(enlarged(theirs, 2, ours.shape[-2:]) - _COARSE_DOUBT)

    return fine._replace(
        brief=surer(fine.brief, coarse.brief), scratch=surer(fine.scratch, coarse.scratch)
    )


def _bands(height: int, width: int) -> Iterator[tuple[slice, slice]]:
    """The rows of each band with its margins, and the rows of the band within those."""
    count = min(-(-height * width // BAND_PIXELS), max(height // _BAND_STEP, 1))
    starts = (number * height // count // _BAND_STEP * _BAND_STEP for number in range(count))
    for start, stop in pairwise([*starts, height]):
        top = max(start - _BAND_MARGIN, 0)
        yield slice(top, stop + _BAND_MARGIN), slice(start - top, stop - top)
