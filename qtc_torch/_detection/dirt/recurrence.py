"""Looking for a candidate in the frames around it, wherever it may have gone.

A ball is too small and quick for the optical flow, but it shows again and again along a straight
path. A lamp that blinks comes back in the same place. Dirt does neither: a dirty film has another
speck like it somewhere in each frame, but hardly ever four in a row.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._base.devices import batch_size
from ..._vision.flow import shifts_through
from ..._vision.morphology import true_indices
from ..linear import Features, above, below
from .surroundings import CELL, Traces
from .templates import Sighting, Templates

# The coefficients are fitted with all of these as they are.
_WORTH_MATCHING = 15 / 255  # of white: a fainter blob can do little harm, and is not sought
_WIDE = 12  # pixels of its pyramid within which it is sought in the nearest frames
_ON_A_PATH = 3  # and along a path
_IN_PLACE = 2  # and where the flow leads
_PATH_FRAMES = 4  # the nearest frames, through which a path is followed
_LEAST_DISTANCE = 0.02  # keeps the logarithm of a perfect match finite
_NAMES = (
    "shows along a path",
    "absent from its place in the other frames",
    "a further frame is alike here",
    "no further frame is alike here",
)


def recurrence_features(
    centres: Tensor,
    widths: Tensor,
    peaks: Tensor,
    own: Traces,
    before: Sequence[Traces],
    after: Sequence[Traces],
) -> Features:
    """Seek the blobs whose residuals have a high enough peak. The others get 0 for each feature."""
    table = peaks.new_zeros(len(_NAMES), len(peaks))
    chosen = true_indices(peaks > _WORTH_MATCHING)
    for batch in chosen.split(batch_size(table, cpu=64, gpu=4096)) if len(chosen) else ():
        templates = Templates(own.pyramid, (centres[batch] - 0.5) / 2, widths[batch] / 2)
        table[:, batch] = _recurrence(templates, _sightings(centres[batch], own, before, after))
    return dict(zip(_NAMES, table, strict=True))


def _sightings(
    centres: Tensor, own: Traces, before: Sequence[Traces], after: Sequence[Traces]
) -> list[Sighting]:
    """Follow the flow from the centres into each other frame, the nearest first."""
    sightings = []
    for way, side in enumerate((before, after)):
        flows = (traces.steps[way] for traces in (own, *side)[:-1])
        moved = shifts_through((flow for flow in flows if flow is not None), centres, CELL)
        for lag, (traces, shifts) in enumerate(zip(side, moved, strict=True), 1):
            sightings.append(Sighting(lag if way else -lag, traces.pyramid, shifts))
    return sorted(sightings, key=lambda one: abs(one.lag))


def _recurrence(templates: Templates, sightings: Sequence[Sighting]) -> Tensor:
    """Compute the features in the order of their `_NAMES`, from two sightings or more."""
    places, beside = templates.places_in(sightings), sum(abs(one.lag) == 1 for one in sightings)
    in_place = templates.presence(sightings, places, 1).amax((2, 3)).mean(0)
    further = slice(min(beside, len(sightings) - 1), None)
    distance = templates.distances(sightings[further], places[further], _IN_PLACE).amin((0, 2, 3))
    distance = (distance + _LEAST_DISTANCE).log()
    on_a_path = _best_path(templates, sightings[:_PATH_FRAMES], places[:_PATH_FRAMES], beside)
    return torch.stack(
        [on_a_path, (0.2 - in_place).clamp(min=0), below(distance, 0.37), above(distance, 1)]
    )


def _best_path(
    templates: Templates, sightings: Sequence[Sighting], places: Tensor, beside: int
) -> Tensor:
    """Take a velocity from each frame ``beside`` this one, and give the better mean presence."""
    at = templates.presence(sightings[:beside], places[:beside], _WIDE).flatten(2).argmax(2)
    shifts = torch.stack([at // (2 * _WIDE + 1), at % (2 * _WIDE + 1)], -1) - _WIDE
    lags = torch.tensor([one.lag for one in sightings], device="cpu").to(at.device).view(-1, 1, 1)
    paths = places + (shifts * lags[:beside])[:, None] * lags
    found = templates.presence([*sightings] * beside, paths.flatten(0, 1), _ON_A_PATH).amax((2, 3))
    return found.unflatten(0, (beside, -1)).mean(1).amax(0)
