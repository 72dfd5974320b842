"""Looking for a candidate in the frames around it, wherever it may have gone.

A ball is too small and quick for the optical flow, but block matching finds it along a smooth
path. A lamp that blinks comes back in the same place. Dirt does neither, and its surroundings
are found in both neighbours, which agree on what it hides.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._vision.filters import greatest, pooled

FEATURE_COUNT = 23  #: how many `recurrence` gives for each candidate

_LEVELS = 4  # of the pyramid, from half the size down
_PATCH = 8  # pixels a side of a candidate's template
_FITS = 5  # pixels: a candidate is matched at the level at which it is at most so wide
_WIDE = 12  # pixels within which a match is sought in the nearest frames
_NARROW = 2  # pixels within which it is sought along a path
_NOISE = (3 / 255) ** 2  # the squared residual that noise alone gives, added to each contrast
_LEAST_DISTANCE = 0.02  # keeps the logarithm of a perfect match finite
_PULL = 2e-4  # towards the flow's answer, which decides between equal matches


Named = dict[str, Tensor]  #: features by name, each ``(N,)``


class Pyramid(NamedTuple):
    """A frame's grey, residual and candidates, with all levels end to end in ``(3, N)``."""

    planes: Tensor
    layout: Tensor  #: ``(levels, 3)``: where each starts, its height and its width
    brightness: Tensor

    @classmethod
    def of(cls, planes: Tensor) -> "Pyramid":
        """Build the pyramid of ``(1, 3, H / 2, W / 2)`` planes."""
        levels, layout, start = [], [], 0
        for level in range(_LEVELS):
            planes = pooled(planes, 2) if level else planes
            levels.append(planes[0].flatten(1))
            layout.append((start, *planes.shape[-2:]))
            start += planes[0, 0].numel()
        table = torch.tensor(layout, device="cpu").to(planes.device)
        return cls(torch.cat(levels, 1), table, planes[0, 0].mean() + 0.01)


class Sighting(NamedTuple):
    """Another frame of the shot, and where the flow takes each candidate in it."""

    lag: int
    pyramid: Pyramid
    shifts: Tensor  #: ``(N, 2)``, in pixels of the first level


class Distances(NamedTuple):
    """Mean squared differences at each shift, as shares of the candidate's own residual."""

    inside: Tensor  #: of the grey within the candidate
    rim: Tensor  #: of the grey around it
    residual: Tensor  #: of the residual within it

    @property
    def whole(self) -> Tensor:
        """Small where it shows with its surroundings: the flow had only lost its way."""
        return self.inside + self.rim

    @property
    def thing(self) -> Tensor:
        """Small where it shows, and stands out as much, against any background."""
        return torch.add(self.inside, self.residual, alpha=0.5)


class Templates:
    """The candidates of one frame, each as a small square of its pyramid."""

    def __init__(self, own: Pyramid, centres: Tensor, widths: Tensor) -> None:
        """``centres`` are ``(N, 2)`` and ``widths`` ``(N,)``, in pixels of the first level."""
        self.level = (widths / _FITS).log2().ceil().clamp(0, _LEVELS - 1)
        self._own, self._layout = own, own.layout[self.level.long()]
        self.scale = self.level.exp2()[:, None]
        self._corners = ((centres + 0.5) / self.scale).round() - _PATCH // 2
        self.tone, self.residual, share = self.squares([own], self._corners[None], _PATCH, 3)[0]
        steps = torch.arange(_PATCH, device=centres.device) + 0.5
        taper = (steps * (torch.pi / _PATCH)).sin().to(centres.dtype)
        self.inside = _as_weights(share * self.residual.abs() * taper * taper[:, None])
        self.rim = _as_weights((1 - 4 * share).clamp(min=1e-3))
        self.contrast = _total(self.inside * self.residual.square()) + _NOISE

    def squares(
        self, pyramids: Sequence[Pyramid], corners: Tensor, side: int, planes: int = 2
    ) -> Tensor:
        """Cut ``(F, planes, N, side, side)`` at ``(F, N, 2)`` corners, at the own brightness."""
        start, height, width = self._layout[..., None].unbind(1)
        places = (corners.long()[..., None] + torch.arange(side, device=corners.device)).clamp(0)
        rows, columns = places[:, :, 0].minimum(height - 1), places[:, :, 1].minimum(width - 1)
        flat = (start + rows * width)[..., None] + columns[..., None, :]
        pairs = zip(pyramids, flat.flatten(1), strict=True)
        cut = torch.stack([one.planes[:planes].index_select(1, at) for one, at in pairs])
        cut[:, 0] *= self._own.brightness / torch.stack([p.brightness for p in pyramids])[:, None]
        return cut.unflatten(2, flat.shape[1:])

    def places_in(self, sightings: Sequence[Sighting]) -> Tensor:
        """Move the squares' corners along the flow into each frame, as ``(F, N, 2)``."""
        return self._corners + (torch.stack([one.shifts for one in sightings]) / self.scale).round()

    def distances(self, pyramids: Sequence[Pyramid], corners: Tensor, reach: int) -> Distances:
        """Compute ``(F, N, 2 reach + 1, 2 reach + 1)`` distances, by correlating with FFTs."""
        size = (_PATCH + 2 * reach,) * 2
        grey, residual = self.squares(pyramids, corners - reach, size[0]).unbind(1)
        areas = torch.stack([grey, grey, residual])
        wanted = torch.stack([self.tone, self.tone, self.residual])[:, None]
        weights = torch.stack([self.inside, self.rim, self.inside])[:, None]
        spectrum = torch.fft.rfft2(areas.square()) * torch.fft.rfft2(weights, size).conj()
        spectrum -= torch.fft.rfft2(areas) * torch.fft.rfft2(2 * weights * wanted, size).conj()
        sums = torch.fft.irfft2(spectrum, size)[..., : 2 * reach + 1, : 2 * reach + 1]
        return Distances(*(sums + _total(weights * wanted.square())).clamp_(min=0) / self.contrast)


def recurrence(templates: Templates, sightings: Sequence[Sighting]) -> Named:
    """It takes two sightings or more, and at a shot's end one side serves twice."""
    by_lag = {one.lag: one for one in sightings}
    nearest = [by_lag.get(lag) or by_lag[-lag] for lag in (-1, 1)]
    pyramids, places = [one.pyramid for one in nearest], templates.places_in(nearest)
    wide = templates.distances(pyramids, places, _WIDE)
    distances = (
        _path_features(templates, wide, nearest, by_lag)
        | _background_features(templates, wide, pyramids, places)
        | _in_place_features(templates, sightings)
    )
    return logarithms(distances, _LEAST_DISTANCE) | _appearance(templates)


def logarithms(features: Named, floor: float) -> Named:
    return dict(zip(features, (torch.stack(list(features.values())) + floor).log(), strict=True))


def _of_both_sides(name: str, values: Tensor) -> Named:
    least, most = values.aminmax(dim=0)
    return {f"{name}, better side": least, f"{name}, worse side": most}


def _path_features(
    templates: Templates, wide: Distances, nearest: list[Sighting], by_lag: dict[int, Sighting]
) -> Named:
    """Measure each side's best match, whether the two lie in line, and whether each goes on."""
    thing = wide.thing
    best, velocities = _best(thing)
    bent = -greatest(-thing[1], _NARROW)
    in_line = thing[0].maximum(bent.flip(1, 2)).amin((1, 2))
    onward = [by_lag.get(2 * one.lag) or by_lag[-one.lag] for one in nearest]
    paths = zip(nearest, onward, velocities, strict=True)
    places = templates.places_in(onward) + torch.stack([v * b.lag / a.lag for a, b, v in paths])
    further = templates.distances([one.pyramid for one in onward], places, 2 * _NARROW).thing
    goes_on = further.amin((2, 3)).maximum(best)
    whole = wide.whole.amin((2, 3))
    return {
        **_of_both_sides("best match", best),
        "best pair of matches in line": in_line,
        **_of_both_sides("match that goes on", goes_on),
        **_of_both_sides("match with its surroundings", whole),
    }


def _background_features(
    templates: Templates, wide: Distances, pyramids: list[Pyramid], places: Tensor
) -> Named:
    """Measure how well each side matches the rim, and how it differs there from the blob."""
    steps = torch.arange(-_WIDE, _WIDE + 1, device=places.device).square().to(places.dtype)
    misfit, shifts = _best(wide.rim + _PULL * (steps + steps[:, None]))
    fills = templates.squares(pyramids, places + shifts, _PATCH, 1)[:, 0]
    gaps = torch.cat([fills - templates.tone, fills[:1] - fills[1:]])
    apart = (_total(templates.inside * gaps.square()) / templates.contrast)[..., 0, 0]
    return {
        **_of_both_sides("match of the rim", misfit),
        **_of_both_sides("distance from what it hides", apart[:2]),
        "disagreement on what it hides": apart[2],
    }


def _in_place_features(templates: Templates, sightings: Sequence[Sighting]) -> Named:
    """Measure the best matches where the flow leads, in the nearest frames and beyond."""
    ordered = sorted(sightings, key=lambda one: abs(one.lag))
    pyramids = [one.pyramid for one in ordered]
    near = templates.distances(pyramids, templates.places_in(ordered), _NARROW)
    thing, whole, rim = torch.stack([near.thing, near.whole, near.rim]).amin((3, 4))
    beside = min(sum(abs(one.lag) == 1 for one in ordered), len(ordered) - 1)
    things = thing[beside:].sort(0).values
    return {
        "in place, beside": thing[:beside].amin(0),
        "in place, best beyond": things[0],
        "in place, second best beyond": things[min(1, len(things) - 1)],
        "in place with its surroundings, beyond": whole[beside:].amin(0),
        "median match of the rim in place": rim.sort(0).values[len(rim) // 2],
    }


def _appearance(templates: Templates) -> Named:
    """Dirt stands out from its rim as far as from the neighbours, and its rim is calm."""
    residual, inside, rim = templates.residual, templates.inside, templates.rim
    relief = templates.tone - _total(rim * templates.tone)
    products = [inside * relief * residual, inside * (relief - residual).square()]
    products += [rim * relief.square(), rim * residual.square()]
    agreement, *ratios = (_total(torch.stack(products)) / templates.contrast)[..., 0, 0]
    names = "relief unlike the residual", "texture of the rim", "residual of the rim"
    return {
        "relief like the residual": agreement.clamp(-2, 3),
        **logarithms(dict(zip(names, ratios, strict=True)), _LEAST_DISTANCE),
        "contrast": templates.contrast.flatten().log(),
        "pyramid level": templates.level,
    }


def _best(distances: Tensor) -> tuple[Tensor, Tensor]:
    """Find the least value of each square, and its ``(…, 2)`` shift from the middle."""
    side = distances.shape[-1]
    least, at = distances.flatten(-2).min(-1)
    return least, (torch.stack([at // side, at % side], -1) - side // 2).to(least.dtype)


def _as_weights(squares: Tensor) -> Tensor:
    return squares / (_total(squares) + 1e-9)


def _total(squares: Tensor) -> Tensor:
    return squares.sum((-2, -1), keepdim=True)
