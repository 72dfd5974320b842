"""Running the first networks, which give each pixel's logits of being damage."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._vision.filters import enlarged, pooled
from ..batches import join, per_frame
from ..marking import NEVER
from ..networks import Networks, input_type
from ..pixels.impulses import Impulses, lone_surprises
from ..scratches.lines import Profile
from .features import Neighbour, Surroundings, features_of
from .frames import Linked, UniqueFrame
from .views import ROWS_POOLED, View, rows_pooled

# Bands have a fixed size, so that what is found does not follow the free memory.
BAND_PIXELS = 1280 * 800  #: pixels of a frame that the networks take at once
_BAND_STEP = 16  # rows: bands begin at multiples of this
_BAND_MARGIN = 32  # rows of context on each side of a band
_COARSE_DOUBT = 2.0  # the logits that the reduced search must make up
_FEWEST_NEIGHBOURS = 2  # with one, either frame could hold the dirt


class Logits(NamedTuple):
    """Logits for a batch of frames, each ``(B, 1, h, w)`` at the finest size of search."""

    brief: Tensor  #: of damage that this frame alone has
    dropout: Tensor  #: that such damage is a dropout, and not dirt
    scratch: Tensor  #: with its rows pooled
    residual: Tensor  #: against the neighbours: how far a fill would change each pixel
    colour: Tensor  #: at half the size, as in `Features`


class ScoredFrames(NamedTuple):
    """A batch of unique frames with their logits."""

    numbers: list[range]
    colour: Tensor
    impulses: list[Impulses | None]
    logits: Logits
    factor: int  #: by which the logits are reduced
    grey: Tensor  #: in bytes, at the size of the logits
    small: Tensor  #: the grey from 0 to 1, at half that size
    profile: Profile
    steps: Tensor  #: ``(B, 2, 2, h / 2, w / 2)``: the flows backward and forward; 0 across a cut
    linked: list[tuple[bool, bool]]  #: whether each of those exists
    searched: list[bool]  #: False if its shot is too short to tell dirt from the scene


def score_frames(batch: Sequence[Linked], networks: Networks) -> ScoredFrames:
    """Run the networks for dirt and for lines on a batch of frames."""
    frames = [one.own for one in batch]
    views = [join(size) for size in zip(*(frame.views for frame in frames), strict=True)]
    view, factor = views[0], frames[0].factor
    wants_surprises = factor == 1 and any(frame.impulses for frame in frames)
    logits, surprises = _logits(view, _surroundings(batch, 0), networks, wants_surprises)
    for size, coarse in enumerate(views[1:], 1):
        logits = _joined(logits, _logits(coarse, _surroundings(batch, size), networks)[0])
    searched = [len(one.before) + len(one.after) >= _FEWEST_NEIGHBOURS for one in batch]
    is_unknown = view.known == 0
    logits.brief.masked_fill_(is_unknown | ~per_frame(searched, is_unknown), NEVER)
    logits.scratch.masked_fill_(rows_pooled(view.known) < 0.5, NEVER)
    if surprises is not None:
        for frame, own in zip(frames, surprises.masked_fill_(is_unknown, NEVER), strict=True):
            if frame.impulses:
                height, width = frame.colour.shape[-2:]
                frame.impulses.logits.clamp_(min=own[..., :height, :width])
    still = torch.zeros_like(view.small[:1])
    steps = [step for frame in frames for step in (frame.backward, frame.forward)]
    return ScoredFrames(
        [frame.numbers for frame in frames],
        join([frame.colour for frame in frames]),
        [frame.impulses for frame in frames],
        logits,
        factor,
        (255 * view.grey).round_().byte(),
        view.small[:, :1],
        Profile.of(view),
        torch.cat([still if step is None else step for step in steps]).unflatten(0, (-1, 2)),
        [(bool(one.before), bool(one.after)) for one in batch],
        searched,
    )


def _surroundings(batch: Sequence[Linked], size: int) -> Surroundings:
    """Gather the neighbours' views at the ``size``-th size of search."""

    def side(neighbours: list[tuple[UniqueFrame, Tensor]]) -> list[Neighbour]:
        views = ((other.views[size], step) for other, step in neighbours)
        return [Neighbour(view, _halved_flow(step, view) if size else step) for view, step in views]

    return Surroundings.of([(side(a), own.views[size], side(b)) for a, own, b in batch])


def _logits(
    own: View, around: Surroundings, networks: Networks, wants_surprises: bool = False
) -> tuple[Logits, Tensor | None]:
    """Compute the logits at one size, and if wanted those of impulses by the neighbours."""
    spots, residuals, lines, colours, surprises = [], [], [], [], []
    for rows, kept in _bands(*own.grey.shape[-2:]):
        features = features_of(own, around, rows, input_type(own.grey))
        spots.append(networks("spots", features.spots)[..., kept, :].to(own.grey.dtype))
        residuals.append(features.residual[..., kept, :])
        lines.append(features.lines[..., kept.start // ROWS_POOLED : kept.stop // ROWS_POOLED, :])
        colours.append(features.colour[..., kept.start // 2 : kept.stop // 2, :])
        if wants_surprises:
            surprises.append(lone_surprises(features.nearest)[..., kept, :])
    brief, dropout = torch.cat(spots, -2).split(1, 1)
    scratch = networks("lines", torch.cat(lines, -2))
    logits = Logits(brief, dropout, scratch, torch.cat(residuals, -2), torch.cat(colours, -2))
    return logits, torch.cat(surprises, -2) if surprises else None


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
