"""Measuring a translucent mark that holds still while the scene moves behind it.

A blend with one colour shrinks each pixel's distance from that colour by 1 − opacity. So in
logarithms the mark is one image, its *shade*, that is added to every frame. Following a point of
the scene from frame to frame compares the shade at two places, and the shade is 0 outside the box.
Where the scene is too still or too wild for that, the mark's outline must show it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._vision.filters import blur, enlarged, greatest, pooled, slopes
from ..._vision.flow import Smoothness, flow_between, sample, sampling_grid
from ..._vision.morphology import dilated, eroded
from ..._vision.regions import bounds
from .outlines import shade_from_outline
from .veils import Veil, luma_of

_FEWEST_FRAMES = 7  # frames from which motion can show a watermark
_MOST_FRAMES = 12  # frames that are used for that

# Tuned on words and logos of several colours and opacities over thirty shots.
_SMOOTHNESS = Smoothness(stiffness=3e-4, sweeps=4, outlier=0.03)
_LAGS = (1, 3, 6)  # between the frames that are compared
_ROUNDS = 3  # times that the flow is estimated
_SWEEPS = 6  # updates of the watermark along each flow
_STILL_EDGE = 3 / 255  # of white a pixel: a slope that every frame has is the mark's
_FEWEST_EDGES = 40  # pixels of such edges that make a mark
_NEAR_THE_COLOUR = 6 / 255  # a pixel so near says nothing of the opacity
_AGREEMENT = 0.12  # of shades, within which two comparisons agree
_FAINTEST = 0.1  # the opacity from which a pixel counts as covered
_MOST_OPAQUE = 0.8  # the opacity above which a mark is filled and not undone
_THIN = 0.05  # a mark is thin if less than this share lies deeper than its rim
_MOST_OPAQUE_IF_THIN = 0.45  # the same limit of opacity for a thin mark
_UNEXPLAINED = 0.55  # of the mismatch over the mark, that undoing it may leave
_MOVING = 0.75  # the share of the comparisons in which the scene must have moved
_EDGES_LEFT = 0.25  # the share of its still edges that may remain once it is undone
_STEP_LEFT = 0.5  # the share of the step across its outline that may remain once it is undone
_OF_THE_OUTLINE = 0.6  # the quantile of that step along the outline
_UNIFORM = 0.3  # of the usual shade: what is this near to it, deep inside the mark, is it


class Watermark(NamedTuple):
    opacity: Tensor  #: ``(1, 1, H, W)``
    colour: Tensor  #: ``(1, 3, 1, 1)``
    is_subsampled: bool = False  #: a codec has halved its chroma, and so spread it

    def opacities(self) -> Tensor:
        """Give ``(1, 2, H, W)``: the opacity in luma, and in chroma."""
        spread = enlarged(pooled(self.opacity, 2), 2, self.opacity.shape[-2:])
        return torch.cat([self.opacity, spread if self.is_subsampled else self.opacity], 1).clamp_(
            max=_MOST_OPAQUE
        )

    def undone(self, frames: Tensor) -> Tensor:
        in_luma, in_chroma = (1 - self.opacities()).split(1, 1)
        apart = frames - self.colour
        luma = luma_of(apart)
        return (self.colour + luma / in_luma + (apart - luma) / in_chroma).clamp_(0, 1)

    def veil(self, top: int, left: int) -> Veil:
        """Give the mark as an overlay in the frame, given where its crop lies."""
        opacity = self.opacities()[0].half().cpu().numpy()
        rows, columns = bounds(opacity.max(0) > 0, 1, 0, opacity.shape[1:])
        place = top + rows.start, top + rows.stop, left + columns.start, left + columns.stop
        return Veil(*place, opacity[:, rows, columns].copy(), tuple(self.colour.flatten().tolist()))

    def rim(self) -> Tensor:
        """Give the pixels on both sides of the mark's outline."""
        return dilated(self.opacity > 0, 1) & ~eroded(self.opacity > 0, 2)

    def shows_in(self, frame: Tensor) -> bool:
        """Say whether undoing the mark takes more edges from the frame than it brings."""
        rim = self.rim()
        # In logarithms, as undoing also restores the contrast of the scene's own edges.
        seen = _log_distance(frame, self.colour)
        before, after = (
            _steepness(x).mul_(rim).sum() for x in (seen, seen - torch.log1p(-self.opacity))
        )
        return bool(after < before)


class _Pairs(NamedTuple):
    """Frames, and where each of their pixels is in another."""

    here: Tensor
    there: Tensor
    grid: Tensor
    usable: Tensor  #: 1 where it has moved, and is still in view


def watermark_in(crops: Sequence[Tensor], inside: Tensor) -> Watermark | None:
    """Estimate a watermark in ``(1, 3, H, W)`` frames from 0 to 1, where the mask allows."""
    count = min(len(crops), _MOST_FRAMES)
    frames = torch.cat([crops[n * (len(crops) - 1) // max(count - 1, 1)] for n in range(count)])
    by_motion = _from_motion(frames, inside) if count >= _FEWEST_FRAMES else None
    marks = [mark for mark in (by_motion, _from_outline(frames, inside)) if mark]
    if len(marks) < 2:
        return next(iter(marks), None)
    return min(marks, key=lambda mark: int((_still_edges(mark.undone(frames)) & inside).sum()))


def _from_outline(frames: Tensor, inside: Tensor) -> Watermark | None:
    """Try a white mark and a black one, each of one opacity throughout."""
    colours = [frames.new_full((1, 3, 1, 1), tone) for tone in (1, 0)]
    found = [(shade_from_outline(_log_distance(frames, one), inside), one) for one in colours]
    if not (clear := [(outlined, colour) for outlined, colour in found if outlined]):
        return None
    outlined, colour = max(clear, key=lambda pair: pair[0].support)
    mark, usual = Watermark(-torch.expm1(outlined.shade), colour), frames.median(0, True).values
    rim = mark.rim()

    def edges(picture: Tensor) -> float:
        return float(_steepness(picture).mul_(rim).sum())

    mark = min(mark, mark._replace(is_subsampled=True), key=lambda one: edges(one.undone(usual)))
    # An opaque patch on a plain ground has one step in luma too, but not in each colour.
    body = mark.opacity > mark.opacity.amax() / 2
    is_undone = _step_across(mark.undone(usual), body) < _STEP_LEFT * _step_across(usual, body)
    return mark if is_undone and not _is_better_filled(mark.opacity, body) else None


def _step_across(picture: Tensor, body: Tensor) -> float:
    """Measure the usual difference of colour between the two sides of a body's outline."""
    sides = torch.cat([eroded(body, 1), ~dilated(body, 1)]).to(picture.dtype)
    sums = blur(torch.cat([picture * sides, sides], 1), 3)
    inner, outer = sums[:, :3] / sums[:, 3:].clamp(min=1e-6)
    steps = (inner - outer).abs().amax(0)[(sums[:, 3] > 0.05).all(0)]
    return float(steps.quantile(_OF_THE_OUTLINE)) if len(steps) else 0.0


def _from_motion(frames: Tensor, inside: Tensor) -> Watermark | None:
    edges = _still_edges(frames) & inside
    if int(edges.sum()) < _FEWEST_EDGES or not _shows_change(frames, edges):
        return None
    pairs = _paired(frames, frames, 1 - dilated(edges, 2).to(frames.dtype))
    near = dilated(edges, max(frames.shape[-2] // 6, 4)) & inside
    guesses = [
        _estimate_shade(pairs, frames.new_full((1, 3, 1, 1), tone), near, None) for tone in (1, 0)
    ]
    mark = min(guesses, key=lambda guess: _mismatch(pairs, guess, dilated(edges, 1)))
    for _ in range(_ROUNDS - 1):
        pairs = _paired(frames, mark.undone(frames), 1 - 0.5 * dilated(edges, 1).to(frames.dtype))
        mark = _estimate_shade(pairs, _colour(pairs, mark), near, mark)
    mark = _regularise(mark, edges)
    mark = min(mark, mark._replace(is_subsampled=True), key=lambda m: _mismatch(pairs, m, near))
    covered = mark.opacity > _FAINTEST
    if int(covered.sum()) < _FEWEST_EDGES or _is_better_filled(mark.opacity, covered):
        return None
    left, before = (
        _mismatch(pairs, m, covered) for m in (mark, mark._replace(opacity=0 * mark.opacity))
    )
    # Where the motion is too wild to follow well, the still edges that go must vouch for it.
    moving, around = float(pairs.usable.mean(0, keepdim=True)[covered].mean()), dilated(covered, 2)
    edges_left = float((_still_edges(mark.undone(frames)) & around).sum() / (edges & around).sum())
    is_vouched_for = moving > _MOVING and edges_left < _EDGES_LEFT and left < before
    return mark if left < _UNEXPLAINED * before or is_vouched_for else None


def _is_better_filled(opacity: Tensor, covered: Tensor) -> bool:
    """Say whether too little shows through a mark, or its strokes are too thin to undo."""
    usual, is_thin = (
        _body_opacity(opacity),
        eroded(opacity > _body_opacity(opacity) / 2, 1).sum() < _THIN * covered.sum(),
    )
    return bool(usual > (_MOST_OPAQUE_IF_THIN if is_thin else _MOST_OPAQUE))


def _still_edges(frames: Tensor) -> Tensor:
    """Find where nearly every frame slopes the same way."""
    ordered = torch.cat(slopes(luma_of(frames)), 1).sort(0).values
    few = len(frames) // 5
    return (ordered[few].maximum(-ordered[-1 - few]) > _STILL_EDGE).any(0)[None, None]


def _shows_change(frames: Tensor, edges: Tensor) -> bool:
    """Say whether both sides of the edges change, as they do not under opaque text."""
    change = (frames.amax(0) - frames.amin(0)).mean(0)[None, None]
    return bool(greatest(-change, 1).neg_()[edges].median() > _STILL_EDGE)


def _paired(frames: Tensor, guide: Tensor, reliable: Tensor) -> _Pairs:
    count = len(frames)
    pairs = [(t, t + lag) for lag in _LAGS for t in range(0, count - lag, 1 + (lag < _LAGS[-1]))]
    first, second = (list(ends) for ends in zip(*pairs, strict=True))
    here, there = first + second, second + first
    both = torch.cat([guide.mean(1, keepdim=True), reliable.expand(count, -1, -1, -1)], 1)
    flow = flow_between(both[here], both[there], _SMOOTHNESS)
    grid = sampling_grid(flow, frames)
    usable = (grid.abs().amax(-1)[:, None] < 1) * (flow.square().sum(1, keepdim=True) / 4).clamp(
        max=1
    )
    return _Pairs(frames[here], frames[there], grid, usable)


def _estimate_shade(
    pairs: _Pairs, colour: Tensor, near: Tensor, start: Watermark | None
) -> Watermark:
    """Estimate the watermark by repeated median updates over pairs of frames."""
    here, there = (_log_distance(frames, colour) for frames in pairs[:2])
    clarity = (here.minimum(sample(there, pairs.grid)).exp() / (8 * _NEAR_THE_COLOUR)).clamp_(max=1)
    weights = pairs.usable * clarity.square_()
    shade = torch.log1p(-start.opacity) if start else torch.zeros_like(here[:1])
    for _ in range(_SWEEPS):
        called_for = here - sample(there - shade, pairs.grid)
        middle = (
            called_for.masked_fill(weights < 0.3 * weights.amax(0), torch.nan)
            .nanmedian(0, True)
            .values
        )
        agreeing = weights / (1 + ((called_for - middle) / _AGREEMENT).square_()).square_()
        shade = (agreeing * called_for).sum(0, keepdim=True) / (
            agreeing.sum(0, keepdim=True) + 0.02
        )
        shade = shade.clamp_(-3, 0) * near
    return Watermark(-torch.expm1(shade), colour)


def _colour(pairs: _Pairs, mark: Watermark) -> Tensor:
    """Fit the mark's colour, from the line that maps the bare scene to the covered one."""
    usual = _body_opacity(mark.opacity)
    opacity_there = sample(mark.opacity.expand(len(pairs.here), -1, -1, -1), pairs.grid)
    weights = pairs.usable * eroded(mark.opacity > 0.6 * usual, 1) * (opacity_there < 0.2 * usual)
    seen, bare = pairs.here, sample(pairs.there, pairs.grid)
    colour, opacity = mark.colour, usual
    for _ in range(4):
        errors = (seen - bare.lerp(colour, opacity)).square_().mean(1, keepdim=True)
        agreeing = weights / (1 + errors / (3 * _NEAR_THE_COLOUR) ** 2).square_()
        agreeing /= agreeing.sum() + 1e-6
        mean_seen, mean_bare = ((agreeing * x).sum((0, 2, 3), keepdim=True) for x in (seen, bare))
        # The ratio of spreads, as errors in both would flatten a regression.
        spreads = [
            (agreeing * (x - m).square()).sum() for x, m in ((seen, mean_seen), (bare, mean_bare))
        ]
        opacity = (1 - (spreads[0] / (spreads[1] + 1e-9)).sqrt()).clamp(_FAINTEST, 0.95)
        colour = (mean_bare + (mean_seen - mean_bare) / opacity).clamp(0, 1)
    # Most marks are white or black, and the data must be clearly against that.
    differs = ((colour - mark.colour).abs().amax() > 0.2) & (weights.sum() > 10 * _FEWEST_EDGES)
    return torch.where(differs, colour, mark.colour)


def _regularise(mark: Watermark, edges: Tensor) -> Watermark:
    """Make a mark clear away from its edges and, as a rule, of one opacity throughout."""
    usual = _body_opacity(mark.opacity)
    body = mark.opacity > 0.4 * usual
    reached = body & edges
    for _ in range(body.shape[-2] // 4):
        reached = dilated(reached, 1) & body
    opacity = mark.opacity.clamp(max=(1 + _UNIFORM / 2) * usual) * dilated(reached, 1)
    is_usual = (blur(opacity) - usual).abs() < _UNIFORM * usual
    opacity = torch.where(eroded(reached, 1) & is_usual, usual, opacity)
    return mark._replace(opacity=opacity * (opacity > 0.1 * usual))


def _body_opacity(opacity: Tensor) -> Tensor:
    """Give the opacity of the mark's body."""
    strongest = opacity.flatten().topk(_FEWEST_EDGES).values[-1]
    ridge = (opacity >= 0.6 * strongest) & (opacity >= 0.8 * greatest(opacity, 1))
    return opacity[ridge].median()


def _mismatch(pairs: _Pairs, mark: Watermark, where: Tensor) -> float:
    """Measure how much the frames differ along the flow, once the mark is undone."""
    apart = (
        (mark.undone(pairs.here) - sample(mark.undone(pairs.there), pairs.grid))
        .abs_()
        .mean(1, True)
    )
    return float((apart.clamp_(max=0.2) * pairs.usable * where).sum())


def _log_distance(frames: Tensor, colour: Tensor) -> Tensor:
    return luma_of(frames - colour).square_().add_((_NEAR_THE_COLOUR / 3) ** 2).log_() / 2


def _steepness(images: Tensor) -> Tensor:
    return torch.hypot(*slopes(images))
