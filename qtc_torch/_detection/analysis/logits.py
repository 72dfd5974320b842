"""From the frames of a clip to each pixel's logits of being damage."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice, pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._base.devices import batch_size
from ..._base.streams import in_context
from ..._vision.filters import enlarged, pooled
from ..._vision.frame import MaskedFrame
from ..._vision.repeats import Hold
from ..networks import Networks, run_quickly
from ..pixels.impulses import Impulses, lone_surprises, weigh_impulses
from ..scratches.lines import Profile
from .alignment import flows_both_ways, loses_track
from .features import REACH, Neighbour, Surroundings, features_of
from .views import ROWS_POOLED, View, reductions, rows_pooled

NEVER = -30.0  #: the logits of what was not looked for

# Bands have a fixed size, so that what is found does not follow the free memory.
BAND_PIXELS = 1280 * 800  #: pixels that the networks take at once
_BAND_STEP = 16  # rows: bands begin at multiples of this
_BAND_MARGIN = 32  # rows of context on each side of a band
_MOST_LINKED = 12  # frames whose flows a GPU finds at once
_LINKED_PIXELS = 12 * 1280 * 720  # pixels in those frames, at most
_COARSE_DOUBT = 2.0  # the logits that the reduced search must make up
_FEWEST_NEIGHBOURS = 2  # with one, either frame could hold the dirt


class Logits(NamedTuple):
    """Logits for one frame, each ``(1, 1, h, w)`` at its finest size of search."""

    brief: Tensor  #: of damage that this frame alone has
    dropout: Tensor  #: that such damage is a dropout, and not dirt
    scratch: Tensor  #: with its rows pooled
    residual: Tensor  #: against the neighbours: how far a fill would change each pixel
    colour: Tensor  #: at half the size, as in `Features`
    surprise: Tensor | None  #: of an impulse, by the neighbours; only if the frame has impulses


@dataclass
class UniqueFrame:
    numbers: range
    views: list[View]  #: one for each of the `reductions`
    colour: Tensor  #: ``(1, 3, H, W)`` bytes, at full size
    impulses: Impulses | None  #: at full size
    follows_a_cut: bool = False
    #: the flows to the frames before and after, unless a cut lies between or the flow has failed
    backward: Tensor | None = field(default=None, init=False)
    forward: Tensor | None = field(default=None, init=False)


class ScoredFrame(NamedTuple):
    numbers: range
    colour: Tensor
    impulses: Impulses | None
    logits: Logits
    grey: Tensor  #: in bytes, at the size of the logits
    small: Tensor  #: its grey from 0 to 1, at half that size
    profile: Profile
    steps: tuple[Tensor | None, Tensor | None]  #: the flows backward and forward, at half size
    searched: bool  #: False if its shot is too short to tell dirt from the scene


def as_colour(frame: MaskedFrame, white: float, device: torch.device) -> tuple[Tensor, Tensor]:
    """Give the frame as ``(1, 3, H, W)`` from 0 to 1, black where missing, with its mask."""
    known = frame.observed.to(device).movedim(-1, 0)[None].all(1, keepdim=True)
    planes = frame.pixels.to(device).movedim(-1, 0)[None]
    colour = planes.to(torch.float32, copy=True, memory_format=torch.contiguous_format)
    return colour.div_(white).clamp_(0, 1).masked_fill_(~known, 0), known


def unique_frames(
    holds: Iterable[Hold], white: float, device: torch.device, with_impulses: bool
) -> Iterator[UniqueFrame]:
    """Impulses are mended first, as they would drown every other feature."""
    for before, (frame, numbers), after in in_context(holds, int(with_impulses)):
        impulses, (colour, known) = None, as_colour(frame, white, device)
        beside = (as_colour(other.frame, white, device)[0] for other in before + after)
        if with_impulses and (weighed := weigh_impulses(colour, beside)):
            impulses, colour = weighed
            impulses.logits.masked_fill_(~known, NEVER)
        views = [
            View.of(pooled(colour, factor), pooled(known.to(colour.dtype), factor) == 1)
            for factor in reductions(*colour.shape[-2:])
        ]
        colour = colour.mul_(255).round_().byte()  # and the floats are let go while this waits
        yield UniqueFrame(numbers, views, colour, impulses, frame.follows_a_cut)


def score_frames(
    frames: Iterable[UniqueFrame], skip: int = 0, networks: Networks = run_quickly
) -> Iterator[ScoredFrame]:
    """Run the networks on each frame. The first ``skip`` serve only as neighbours."""
    for before, frame, after in islice(in_context(_link_by_flow(frames), REACH), skip, None):
        earlier = _up_to_a_cut([p.backward for p in (frame, *before)], before)
        later = _up_to_a_cut([p.forward for p in (frame, *after)], after)
        logits, *coarser = (
            _logits(frame, earlier, later, size, networks) for size in range(len(frame.views))
        )
        for coarse in coarser:
            logits = _joined(logits, coarse)
        searched = len(earlier) + len(later) >= _FEWEST_NEIGHBOURS
        if not searched:
            logits.brief.fill_(NEVER)
        view, steps = frame.views[0], (frame.backward, frame.forward)
        logits.brief.masked_fill_(view.known == 0, NEVER)
        logits.scratch.masked_fill_(rows_pooled(view.known) < 0.5, NEVER)
        impulses, (height, width) = frame.impulses, frame.colour.shape[-2:]
        if (
            impulses is not None
            and logits.surprise is not None
            and reductions(height, width)[0] == 1
        ):
            surprise = logits.surprise.masked_fill_(view.known == 0, NEVER)
            impulses.logits.clamp_(min=surprise[..., :height, :width])
        grey, small, profile = (
            (255 * view.grey).round_().byte(),
            view.small[:, :1],
            Profile.of(view),
        )
        yield ScoredFrame(
            frame.numbers, frame.colour, impulses, logits, grey, small, profile, steps, searched
        )


def _link_by_flow(frames: Iterable[UniqueFrame]) -> Iterator[UniqueFrame]:
    """Give each frame its flows. A GPU finds those of several in the launches of one."""
    stream = iter(frames)
    if (first := next(stream, None)) is None:
        return
    row, grey = [first], first.views[0].grey
    count = batch_size(grey, cpu=1, gpu=min(max(_LINKED_PIXELS // grey.numel(), 1), _MOST_LINKED))
    del first, grey
    yield row[0]
    while len(row := [row[-1], *islice(stream, count)]) > 1:
        small = torch.cat([frame.views[0].small for frame in row])
        flows = flows_both_ways(small)
        is_lost = loses_track(small, flows.forward).tolist()
        forward, backward = (way.split(1) for way in flows)
        del small
        for place, (last, frame) in enumerate(pairwise(row)):
            if not (frame.follows_a_cut or is_lost[place]):
                last.forward, frame.backward = forward[place], backward[place]
            yield frame


def _up_to_a_cut(
    steps: list[Tensor | None], others: list[UniqueFrame]
) -> list[tuple[UniqueFrame, Tensor]]:
    reached = []
    for step, other in zip(steps, others, strict=False):
        if step is None:
            break
        reached.append((other, step))
    return reached


def _logits(
    frame: UniqueFrame,
    earlier: Sequence[tuple[UniqueFrame, Tensor]],
    later: Sequence[tuple[UniqueFrame, Tensor]],
    size: int,
    networks: Networks,
) -> Logits:
    """Compute a frame's logits at the ``size``-th of its `reductions`."""
    own = frame.views[size]
    before, after = (
        [
            Neighbour(other.views[size], _halved_flow(step, own) if size else step)
            for other, step in side
        ]
        for side in (earlier, later)
    )
    around = Surroundings.of(own, before, after)
    spots, lines, colours, surprises = [], [], [], []
    for rows, kept in _bands(*own.grey.shape[-2:]):
        features = features_of(own, around, rows)
        residual = features.residual
        logits = networks("spots", features.spots)
        spots.append(torch.cat([logits[..., kept, :], residual[..., kept, :]], 1))
        lines.append(features.lines[..., kept.start // ROWS_POOLED : kept.stop // ROWS_POOLED, :])
        colours.append(features.colour[..., kept.start // 2 : kept.stop // 2, :])
        if frame.impulses is not None:
            surprises.append(lone_surprises(features.nearest)[..., kept, :])
    brief, dropout, residual = torch.cat(spots, -2).split(1, 1)
    scratch = networks("lines", torch.cat(lines, -2))
    surprise = torch.cat(surprises, -2) if surprises else None
    return Logits(brief, dropout, scratch, residual, torch.cat(colours, -2), surprise)


def _halved_flow(flow: Tensor, view: View) -> Tensor:
    """Scale a flow to a view of half the size."""
    cells, (height, width) = pooled(flow, 2) / 2, view.small.shape[-2:]
    return pad(cells, (0, width - cells.shape[-1], 0, height - cells.shape[-2]), "replicate")


def _joined(fine: Logits, coarse: Logits) -> Logits:
    def surer(ours: Tensor, theirs: Tensor) -> Tensor:
        return ours.maximum(enlarged(theirs, 2, ours.shape[-2:]) - _COARSE_DOUBT)

    return fine._replace(
        brief=surer(fine.brief, coarse.brief), scratch=surer(fine.scratch, coarse.scratch)
    )


def _bands(height: int, width: int) -> Iterator[tuple[slice, slice]]:
    """Give the rows of each band with its margins, and the band's own rows within those."""
    count = min(-(-height * width // BAND_PIXELS), max(height // _BAND_STEP, 1))
    starts = (number * height // count // _BAND_STEP * _BAND_STEP for number in range(count))
    for start, stop in pairwise([*starts, height]):
        top = max(start - _BAND_MARGIN, 0)
        yield slice(top, stop + _BAND_MARGIN), slice(start - top, stop - top)
