"""Looking for a candidate in the frames around it, wherever it may have gone.

A ball is too small and quick for the optical flow, but it shows again and again along a straight
path. A lamp that blinks comes back in the same place. Dirt does neither: a dirty film has another
speck like it somewhere in each frame, but hardly ever four in a row.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._base.devices import batch_size
from ..._vision.morphology import true_indices
from ..linear import Features, above, below
from ..neighbours import Neighbours, least_of, mean_of
from .surroundings import Traces, at_cells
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
    frames: Tensor, centres: Tensor, widths: Tensor, peaks: Tensor, around: Neighbours[Traces]
) -> Features:
    """Seek the blobs whose residuals have a high enough peak. The others get 0 for each feature."""
    table = peaks.new_zeros(len(_NAMES), len(peaks))
    chosen = true_indices(peaks > _WORTH_MATCHING)
    for batch in chosen.split(batch_size(table, cpu=64, gpu=4096)) if len(chosen) else ():
        own, places = frames[batch], centres[batch]
        templates = Templates(around.own.pyramid, own, (places - 0.5) / 2, widths[batch] / 2)
        sightings = _sightings(own, places, around)
        table[:, batch] = _recurrence(templates, sightings, around.counted[:, own])
    return dict(zip(_NAMES, table, strict=True))


def _sightings(frames: Tensor, centres: Tensor, around: Neighbours[Traces]) -> list[Sighting]:
    """Follow the flow from the centres into the frames at each lag, the nearest first."""
    sightings, shifts = [], [torch.zeros_like(centres)] * 2  # in half pixels, on each side
    for lag, nearer in around.steps():
        way = int(lag > 0)
        reached = centres.add(shifts[way], alpha=2)
        shifts[way] = shifts[way] + at_cells(nearer.steps[:, way], frames, reached)
        sightings.append(Sighting(lag, around.by_lag[lag].pyramid, shifts[way]))
    return sightings


def _recurrence(templates: Templates, sightings: Sequence[Sighting], counted: Tensor) -> Tensor:
    """Compute the features in the order of their `_NAMES`.

    ``counted`` says which sightings each candidate has, and it has two or more.
    """
    places, beside = templates.places_in(sightings), sum(abs(one.lag) == 1 for one in sightings)
    in_place = mean_of(templates.presence(sightings, places, 1).amax((2, 3)), counted)
    # The further frames are those that are not beside this one; failing those, the last stands in.
    ranks, is_further = counted.cumsum(0), counted.clone()
    is_further[:beside] &= ranks[:beside] == ranks[-1]
    distances = templates.distances(sightings[1:], places[1:], _IN_PLACE).amin((2, 3))
    distance = (least_of(distances, is_further[1:]) + _LEAST_DISTANCE).log()
    on_the_path = counted & (ranks <= _PATH_FRAMES)
    # In a batch, a frame at the end of its shot has its path among the later sightings.
    reach = _PATH_FRAMES if templates.are_of_one_frame else len(sightings)
    on_a_path = _best_path(
        templates, sightings[:reach], places[:reach], on_the_path[:reach], beside
    )
    return torch.stack(
        [on_a_path, (0.2 - in_place).clamp(min=0), below(distance, 0.37), above(distance, 1)]
    )


def _best_path(
    templates: Templates,
    sightings: Sequence[Sighting],
    places: Tensor,
    counted: Tensor,
    beside: int,
) -> Tensor:
    """Take a velocity from each frame ``beside`` this one, and give the better mean presence."""
    at = templates.presence(sightings[:beside], places[:beside], _WIDE).flatten(2).argmax(2)
    shifts = torch.stack([at // (2 * _WIDE + 1), at % (2 * _WIDE + 1)], -1) - _WIDE
    lags = torch.tensor([one.lag for one in sightings], device="cpu").to(at.device).view(-1, 1, 1)
    paths = places + (shifts * lags[:beside])[:, None] * lags
    found = templates.presence([*sightings] * beside, paths.flatten(0, 1), _ON_A_PATH).amax((2, 3))
    means = mean_of(found.unflatten(0, (beside, -1)).permute(1, 2, 0), counted)
    return (means * counted[:beside].T).amax(1)
