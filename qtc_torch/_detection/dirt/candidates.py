"""The blobs that may be dirt or dropouts, and the features by which each is classified.

The U-Net sees a few dozen pixels of five frames, and there a ball looks like a blotch. The features
add what it cannot see: whether the blob recurs, how restless its place is over a longer time, and
how dirty the rest of the film is. The classifier takes them in the order in which they stand here.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._base.devices import batch_size
from ..._vision.blobs import Blobs
from ..._vision.filters import blur, detail, pooled
from ..._vision.flow import at_points, shifts_through
from ..._vision.morphology import true_indices
from ..analysis.logits import ScoredFrame
from . import recurrence
from .recurrence import Named, Pyramid, Sighting, Templates, logarithms

CONTEXT = 5  #: frames on each side that have a say

# The first was tuned, so that a speck stays apart from the texture around it.
# The classifier is trained with them as they are.
_CANDIDATE = -2.3  # the logit above which a pixel belongs to a candidate
_SURE = (0.0, 2.0)  # logits above which the damage around a candidate is counted
_VISIBLE = 20 / 255  # of white: a residual that a viewer would see
_WORTH_MATCHING = 15 / 255  # of white: a fainter blob can do little harm, and is not tracked
_CALM = 3 / 255  # a residual
_WIDE = 0.8  # the probability all around a pixel, in the middle of a blotch
_OF_COLOUR = 0.5  # of a colour residual, which shows as much as one of grey
_CELL = 8  # pixels a side over which the surroundings are summed up
_DISTRICT = 3  # cells a side over which the wider surroundings are


class Traces(NamedTuple):
    """What the frames nearby need to know of one."""

    pyramid: Pyramid
    #: ``(4, H / 8, W / 8)``: the probability of damage and the residual around each cell, and
    #: whether it holds damage that is likely, and sure
    cells: Tensor
    #: ``(4,)``: the shares of the frame under likely damage that is bright, dark, vivid and wide
    kinds: Tensor
    #: each cell's flow to the frames before and after, in half pixels; None across a cut
    steps: tuple[Tensor | None, Tensor | None]

    @classmethod
    def of(cls, frame: ScoredFrame) -> "Traces":
        brief, residual = frame.logits.brief, frame.logits.residual
        is_candidate, signed, size, chance = (
            pooled(plane, 2)
            for plane in (
                (brief > _CANDIDATE).to(brief.dtype),
                residual,
                residual.abs(),
                brief.sigmoid(),
            )
        )
        around = blur(pooled(torch.cat([chance, size], 1), _CELL // 2), 2)[0]
        peaks = brief[0].unflatten(1, (-1, _CELL)).amax(2).unflatten(2, (-1, _CELL)).amax(3)
        cells = torch.cat([around, *(peaks > logits for logits in _SURE)])
        is_likely = chance > 0.5
        is_wide = blur(chance, 2) > _WIDE
        kinds = torch.cat(
            [signed > 0, signed < 0, frame.logits.context[:, :1] > _VISIBLE, is_wide], 1
        )
        shares = (kinds & is_likely).to(brief.dtype).mean((0, 2, 3))
        back, on = (s if s is None else pooled(s, _CELL // 2)[0] for s in frame.steps)
        return cls(
            Pyramid.of(torch.cat([frame.small, signed, is_candidate], 1)), cells, shares, (back, on)
        )


class Candidates(NamedTuple):
    blobs: Blobs
    features: Tensor  #: ``(N, features)``, for the classifier
    stakes: Tensor  #: ``(N,)``: about how many pixels a fill would change visibly
    dropout: Tensor  #: ``(N,)``: the logits that it is a dropout, and not dirt
    surest: Tensor  #: ``(N,)``: the greatest logits among its pixels
    peaks: Tensor  #: ``(N,)``: its greatest residual
    texture: Tensor  #: ``(N,)``: the levels of detail behind it, which a fill must get right


def candidates(
    frame: ScoredFrame, own: Traces, before: Sequence[Traces], after: Sequence[Traces]
) -> Candidates | None:
    """Find a frame's candidate blobs. The other frames are of its shot, nearest first."""
    blobs = Blobs(frame.logits.brief > _CANDIDATE)
    if not blobs.count:
        return None
    shape = _Shape.of(blobs, frame)
    features = {
        **shape.features,
        **_of_the_place(shape.centres, own, [*before, *after]),
        **_peer_features(shape.signs, [*before, *after]),
        "fewer frames on a side": torch.full_like(shape.stakes, min(len(before), len(after), 2)),
        "frames in all": torch.full_like(shape.stakes, min(len(before) + len(after), CONTEXT)),
    }
    matched = _match_features(shape, own, before, after)
    texture = _texture(blobs, frame)
    table = torch.cat([torch.stack(list(features.values()), 1), matched], 1)
    return Candidates(blobs, table, shape.stakes, shape.dropout, shape.surest, shape.peaks, texture)


class _Shape(NamedTuple):
    """What the frame itself says of each blob."""

    centres: Tensor  #: ``(N, 2)``: the pixel of each that is nearest to its middle
    widths: Tensor
    peaks: Tensor
    stakes: Tensor
    dropout: Tensor
    surest: Tensor
    signs: Tensor  #: from −1 where it is all darker than the frames around, to 1
    features: Named

    @classmethod
    def of(cls, blobs: Blobs, frame: ScoredFrame) -> "_Shape":
        logits, (height, width) = frame.logits, frame.logits.brief.shape[-2:]
        brief, dropout, residual = map(
            blobs.at_pixels, (logits.brief, logits.dropout, logits.residual)
        )
        _, rows, columns = blobs.places
        at_half_size = rows // 2 * (width // 2) + columns // 2
        grey, context = (
            frame.small.take(at_half_size),
            logits.context[0].flatten(1)[:, at_half_size],
        )
        y, x = rows.to(grey.dtype), columns.to(grey.dtype)
        size = residual.abs().maximum(_OF_COLOUR * context[0])
        visible = (size / _VISIBLE).clamp(max=1) ** 4
        # These are taken where it is strongest, as its rim takes in the scene.
        strength = (size / _VISIBLE).square() + 0.02
        of_the_core = torch.cat([context, torch.stack([grey, size])])
        of_the_core = blobs.mean(strength * of_the_core) / blobs.mean(strength)
        tint, purer, purity, disagreement, core_grey, core_size = of_the_core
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
        signs = signed / (mean_size + 1e-3)
        sizes = {
            "colour residual": 255 * tint,
            "purity": 255 * purity,
            "disagreement of the neighbours": 255 * disagreement,
            "area": areas,
            "height": tall,
            "width": wide,
            "visible area": visible * areas,
            "peak residual": 255 * peak,
            "mean residual": 255 * mean_size,
            "distance from the border": inset.clamp(max=16),
        }
        features = {
            "peak logit": surest,
            "mean logit": brief_mean,
            "mean probability": likely,
            "mean logit of a dropout": dropout,
            "mean logit of the visible part": backed / (visible + 0.02),
            "brightness": grey,
            "brightness of its core": core_grey,
            "gain in purity": (purer / (core_size + 1e-3)).clamp(-3, 3),
            "share of its box": areas / (tall * wide),
            "sign of the residual": signs,
            "agreement of its sign": signs.abs(),
            **dict(zip(sizes, torch.stack(list(sizes.values())).log1p(), strict=True)),
        }
        # A streak or a hair is matched by a part, at the size that suits its thickness.
        extent = tall.maximum(wide)
        widths = extent.minimum(2.5 * areas / extent)
        centres = blobs.nearest_to(middle).to(grey.dtype)
        return cls(centres, widths, peak, visible * areas, dropout, surest, signs, features)


def _texture(blobs: Blobs, frame: ScoredFrame) -> Tensor:
    behind = detail(frame.small - pooled(frame.logits.residual, 2), 1).abs_()
    _, rows, columns = blobs.places
    return 255 * blobs.mean(behind.take(rows // 2 * behind.shape[-1] + columns // 2))


def _of_the_place(centres: Tensor, own: Traces, others: Sequence[Traces]) -> Named:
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
    floor = cells[:, 1].amin(0).flatten().sort().values[calm.numel() // 4]
    speeds = [
        at_points(step, centres, _CELL).abs().sum(0) for step in own.steps if step is not None
    ]
    of_the_place = {
        **_pair("here", here[0]),
        **_pair("here, median of the other frames", usual),
        **_pair("here, least of the other frames", ordered[0]),
        **_pair("here, mean of the other frames", here[1:].mean(0)),
    }
    # Spray and glitter crowd into a part of the frame, and dirt lies all over it.
    districts = blur(pooled(cells[1:, :1].mean(0), _DISTRICT))
    of_the_place["probability in the district"] = at_points(
        districts[0], centres, _CELL * _DISTRICT
    )
    ranked = districts.flatten().sort().values
    own_shares = own.cells[2:].mean((1, 2))
    of_the_film = {
        **_pair("of a median frame", overall),
        "likely cells of a median frame": overall[2],
        "sure cells of a median frame": overall[3],
        "likely cells among the calm": if_calm[0],
        "sure cells among the calm": if_calm[1],
        "probability in a clean district": ranked[len(ranked) // 6],
        "probability in a median district": ranked[len(ranked) // 2],
        "probability in the worst district": ranked[-1],
        "noise floor": floor,
        "likely cells of this frame": own_shares[0],
        "sure cells of this frame": own_shares[1],
    }
    shares = of_the_place | {name: x.expand(len(centres)) for name, x in of_the_film.items()}
    return logarithms(shares, 4e-4) | {"speed": speeds[0].maximum(speeds[-1]).log1p()}


def _peer_features(signs: Tensor, others: Sequence[Traces]) -> Named:
    """Measure how many like blobs the film has, which makes a wide or vivid one believable."""
    bright, dark, vivid, wide = torch.stack([traces.kinds for traces in others]).mean(0)
    shares = {
        "damage of its sign elsewhere": torch.where(signs > 0, bright, dark),
        "damage of the other sign elsewhere": torch.where(signs > 0, dark, bright),
        "vivid damage elsewhere": vivid.expand_as(signs),
        "wide damage elsewhere": wide.expand_as(signs),
    }
    return logarithms(shares, 2e-5)


def _pair(where: str, cells: Tensor) -> Named:
    return {f"probability {where}": cells[0], f"residual {where}": cells[1]}


def _match_features(
    shape: _Shape, own: Traces, before: Sequence[Traces], after: Sequence[Traces]
) -> Tensor:
    """Say whether each blob was worth matching, and give its `recurrence` features if so."""
    features = shape.peaks.new_zeros(len(shape.peaks), 1 + recurrence.FEATURE_COUNT)
    chosen = true_indices(shape.peaks > _WORTH_MATCHING)
    for batch in chosen.split(batch_size(features, cpu=64, gpu=4096)) if len(chosen) else ():
        centres, sightings = shape.centres[batch], []
        for way, side in enumerate((before, after)):
            flows = (traces.steps[way] for traces in (own, *side)[:-1])
            moved = shifts_through((flow for flow in flows if flow is not None), centres, _CELL)
            for lag, (traces, shifts) in enumerate(zip(side, moved, strict=True), 1):
                sightings.append(Sighting(lag if way else -lag, traces.pyramid, shifts))
        templates = Templates(own.pyramid, (centres - 0.5) / 2, shape.widths[batch] / 2)
        matches = recurrence.recurrence(templates, sightings)
        features[batch] = pad(torch.stack(list(matches.values()), 1), (1, 0), value=1)
    return features
