"""The blobs that may be dirt or dropouts, and the cues by which each is judged as a whole.

The first network sees a few dozen pixels of five pictures, and there a ball looks like a blotch.
The cues add what it cannot see: whether the blob recurs, how restless its place is over a longer
time, and how dirty the rest of the film is.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._base.devices import batch_size
from .._vision.blobs import Blobs
from .._vision.filters import blur, detail, pooled
from .._vision.flow import at_points, shifts_through
from .._vision.morphology import true_indices
from . import recurrence
from .odds import Judged
from .recurrence import Pyramid, Sighting, Templates

CONTEXT = 5  #: pictures on each side that have a say

# The first was tuned, so that a speck stays apart from the texture around it.
# The verdict is trained with them as they are.
_SUSPECT, _SURE = -1.3, (0.5, 2.5)  # log odds
_VISIBLE, _WORTH_MATCHING = 20 / 255, 15 / 255  # residuals; a fainter blob can do little harm
_CALM = 3 / 255
_CELL = 8


class Traces(NamedTuple):
    """What the pictures nearby need to know of one."""

    pyramid: Pyramid
    #: ``(4, H / 8, W / 8)``: the suspicion and the residual around each cell, and whether it holds
    #: damage that is likely, and sure
    cells: Tensor
    #: each cell's flow to the pictures before and after, in half pixels; None across a cut
    steps: tuple[Tensor | None, Tensor | None]

    @classmethod
    def of(cls, picture: Judged) -> "Traces":
        brief, residual = picture.odds.brief, picture.odds.residual
        suspect, signed, size, chance = (
            pooled(plane, 2)
            for plane in (
                (brief > _SUSPECT).to(brief.dtype),
                residual,
                residual.abs(),
                brief.sigmoid(),
            )
        )
        around = blur(pooled(torch.cat([chance, size], 1), _CELL // 2), 2)[0]
        peaks = brief[0].unflatten(1, (-1, _CELL)).amax(2).unflatten(2, (-1, _CELL)).amax(3)
        cells = torch.cat([around, *(peaks > odds for odds in _SURE)])
        back, on = (s if s is None else pooled(s, _CELL // 2)[0] for s in picture.steps)
        return cls(Pyramid.of(torch.cat([picture.small, signed, suspect], 1)), cells, (back, on))


class Suspects(NamedTuple):
    blobs: Blobs
    cues: Tensor  #: ``(N, cues)``, for the verdict
    stakes: Tensor  #: ``(N,)``: about how many pixels a fill would change visibly
    dropout: Tensor  #: ``(N,)``: the log odds that it is a dropout, and not dirt
    surest: Tensor  #: ``(N,)``: the greatest log odds among its pixels
    peaks: Tensor  #: ``(N,)``: its greatest residual
    texture: Tensor  #: ``(N,)``: the levels of detail behind it, which a fill must get right


def suspects(
    picture: Judged, own: Traces, before: Sequence[Traces], after: Sequence[Traces]
) -> Suspects | None:
    """The others are of the same shot, nearest first."""
    blobs = Blobs(picture.odds.brief > _SUSPECT)
    if not blobs.count:
        return None
    shape = _Shape.of(blobs, picture)
    cues = [
        *shape.cues,
        *_of_the_place(shape.centres, own, [*before, *after]),
        torch.full_like(shape.stakes, min(len(before), len(after), 2)),
        torch.full_like(shape.stakes, min(len(before) + len(after), CONTEXT)),
    ]
    matched = _matched(shape, own, before, after)
    texture = _texture(blobs, picture)
    table = torch.cat([torch.stack(cues, 1), matched], 1)
    return Suspects(blobs, table, shape.stakes, shape.dropout, shape.surest, shape.peaks, texture)


class _Shape(NamedTuple):
    """What the picture itself says of each blob."""

    centres: Tensor  #: ``(N, 2)``: the pixel of each that is nearest to its middle
    widths: Tensor
    peaks: Tensor
    stakes: Tensor
    dropout: Tensor
    surest: Tensor
    cues: list[Tensor]

    @classmethod
    def of(cls, blobs: Blobs, picture: Judged) -> "_Shape":
        odds, (height, width) = picture.odds, picture.odds.brief.shape[-2:]
        brief, dropout, residual = map(blobs.at_pixels, (odds.brief, odds.dropout, odds.residual))
        _, rows, columns = blobs.places
        grey = picture.small.take(rows // 2 * (width // 2) + columns // 2)
        y, x, size = rows.to(grey.dtype), columns.to(grey.dtype), residual.abs()
        visible = (size / _VISIBLE).clamp(max=1) ** 4
        likely = brief.sigmoid()
        means = blobs.mean(
            torch.stack(
                [y, x, brief, likely, dropout, residual, size, grey, visible, visible * brief]
            )
        )
        middle, (brief_mean, likely, dropout, signed, mean_size, grey, visible, backed) = (
            means[:2],
            means[2:],
        )
        surest, peak, bottom, right, up, back = blobs.greatest(
            torch.stack([brief, size, y, x, -y, -x])
        )
        areas, tall, wide = blobs.areas.to(grey.dtype), bottom + up + 1, right + back + 1
        inset = torch.stack([-up, -back, height - 1 - bottom, width - 1 - right]).amin(0)
        sizes = [
            areas,
            tall,
            wide,
            visible * areas,
            255 * peak,
            255 * mean_size,
            inset.clamp(max=16),
        ]
        cues = [surest, brief_mean, likely, dropout, backed / (visible + 0.02), grey]
        cues += [signed / (mean_size + 1e-3), signed.abs() / (mean_size + 1e-3)]
        cues += torch.stack(sizes).log1p()
        # A streak or a hair is matched by a part, at the size that suits its thickness.
        extent = tall.maximum(wide)
        widths = extent.minimum(2.5 * areas / extent)
        centres = blobs.nearest_to(middle).to(grey.dtype)
        return cls(centres, widths, peak, visible * areas, dropout, surest, cues)


def _texture(blobs: Blobs, picture: Judged) -> Tensor:
    behind = detail(picture.small - pooled(picture.odds.residual, 2), 1).abs_()
    _, rows, columns = blobs.places
    return 255 * blobs.mean(behind.take(rows // 2 * behind.shape[-1] + columns // 2))


def _of_the_place(centres: Tensor, own: Traces, others: Sequence[Traces]) -> list[Tensor]:
    """Dirt falls anywhere, whereas a flow that fails does so in one place, again and again.

    And where little is surely dirt, even in the calm places, a doubtful blob is likely the scene's.
    """
    cells = torch.stack([traces.cells for traces in (own, *others)])
    here = at_points(cells, centres, _CELL)[:, :2]
    ordered = here[1:].sort(0).values
    usual = ordered[(len(others) - 1) // 2]
    overall = cells.mean((2, 3)).sort(0).values[len(others) // 2]
    calm = (cells[:, 1].amin(0) < _CALM) & (cells[:, 1].mean(0) < 2 * _CALM)
    if_calm = (cells[:, 2:] * calm).mean(0).sum((1, 2)) / (calm.sum() + 20)
    floor = cells[:, 1].amin(0).flatten().sort().values[calm.numel() // 4, None]
    of_the_film = torch.cat([overall, if_calm, floor, own.cells[2:].mean((1, 2))])
    speeds = [
        at_points(step, centres, _CELL).abs().sum(0) for step in own.steps if step is not None
    ]
    local = torch.cat([here[0], usual, ordered[0], here[1:].mean(0)])
    shares = torch.cat([local, of_the_film[:, None].expand(-1, len(centres))])
    return [*(shares + 4e-4).log(), speeds[0].maximum(speeds[-1]).log1p()]


def _matched(
    shape: _Shape, own: Traces, before: Sequence[Traces], after: Sequence[Traces]
) -> Tensor:
    """Whether each was worth matching, and the cues of `recurrence` if it was."""
    cues = shape.peaks.new_zeros(len(shape.peaks), 1 + recurrence.CUES)
    chosen = true_indices(shape.peaks > _WORTH_MATCHING)
    for batch in chosen.split(batch_size(cues, cpu=64, gpu=4096)) if len(chosen) else ():
        centres, sightings = shape.centres[batch], []
        for way, side in enumerate((before, after)):
            flows = (traces.steps[way] for traces in (own, *side)[:-1])
            moved = shifts_through((flow for flow in flows if flow is not None), centres, _CELL)
            for lag, (traces, shifts) in enumerate(zip(side, moved, strict=True), 1):
                sightings.append(Sighting(lag if way else -lag, traces.pyramid, shifts))
        templates = Templates(own.pyramid, (centres - 0.5) / 2, shape.widths[batch] / 2)
        cues[batch] = pad(recurrence.recurrence(templates, sightings), (1, 0), value=1)
    return cues
