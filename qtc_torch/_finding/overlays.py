"""Subtitles, dates and logos inside a loosely drawn box.

An overlay's edges hold still for several frames, and are stronger than the edges that hold still
in the picture around the box. Where the scene moves, that asks little, and a faint logo is found.
Where the scene is still, only the contrast of lettering is enough.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._io.boxes import Box
from .._vision.filters import blur, greatest
from .._vision.morphology import dilated, eroded

# Tuned on captions, dates and logos over the paper's clips, raw and compressed.
_RUN = 5  # frames that an overlay must last
_SURROUND = 24  # pixels around the box
_RARE = 0.995  # the quantile of the surroundings' steady edges that an overlay must pass
_FAINTEST, _LETTERING = 20.0, 130.0  # levels: the least ever asked for, and the most
_OF_PEAK, _OF_SEED = 0.78, 0.5
_DENSE = 0.1
_FEWEST_SEEDS = 6
_RESTLESS = 0.1
_STEADY = 8.0  # levels
_ROWS_A_PIXEL_OF_HALO, _MOST_WORDS = 360, 16


def find_overlay(frames: Tensor, box: Box, sensitivity: float) -> Tensor:
    """For ``(T, 3, H, W)``, in levels. The box's frames are the caller's to choose."""
    height, width = frames.shape[-2:]
    found = torch.zeros_like(frames[:, :1], dtype=torch.bool)
    inside = torch.zeros_like(found[:1])
    inside[(..., *box.region)] = True
    top, left = max(box.y - _SURROUND, 0), max(box.x - _SURROUND, 0)
    region = (
        ...,
        slice(top, box.y + box.height + _SURROUND),
        slice(left, box.x + box.width + _SURROUND),
    )
    halo = 1 + (min(height, width) - 1) // _ROWS_A_PIXEL_OF_HALO
    found[region] = _strokes(frames[region], inside[region], halo, sensitivity)
    return found


def _strokes(frames: Tensor, inside: Tensor, halo: int, sensitivity: float) -> Tensor:
    edges, passing = _edges(frames)
    around = edges.masked_fill(inside, 0).flatten(1)
    rank = max(round((1 - _RARE) * int((~inside).count_nonzero())), 1)
    usual = around.topk(rank).values[:, -1].view(-1, 1, 1, 1)
    edges, passing = edges * inside, passing * inside
    peak = _peak(edges).amax()
    # A line that a cut leaves too short to be steady is known by the others' contrast.
    steady, present = ((x > _OF_PEAK * peak).sum((1, 2, 3), keepdim=True) for x in (edges, passing))
    short = (present > 2 * steady + steady.amax() / 3) & (peak > _LETTERING)
    edges, usual = torch.where(short, passing, edges), usual.masked_fill(short, _LETTERING)
    least = (1.3 * usual).clamp(_FAINTEST, _LETTERING) / sensitivity
    # A gap between two lines of text must not lower the bar to the scene's own edges.
    seeds = edges > least.maximum(_OF_PEAK * peak / sensitivity)
    seeds &= seeds.sum((1, 2, 3), keepdim=True) >= _FEWEST_SEEDS
    seeds &= blur(seeds.to(frames.dtype), 3) > _DENSE
    # Fainter parts count along the lines of the lettering; anywhere near, if the scene moves.
    weak = edges > least.clamp(max=_OF_SEED * peak).maximum(_OF_SEED * least)
    letter = max(int(inside.any(-1).count_nonzero()) // 8, 2)
    rows = dilated(seeds.any(-1, keepdim=True), 2 * halo, (-2,))
    seeds |= weak & dilated(seeds, 6 * letter) & (usual < _FAINTEST) & (edges > least)
    for _ in range(_MOST_WORDS):
        seeds |= weak & rows & dilated(seeds, 2 * letter)
    return dilated(seeds | _enclosed(frames, seeds, inside), halo) & inside


def _peak(edges: Tensor) -> Tensor:
    """Each frame's strongest edges, a few outliers aside."""
    rank = min(4 * _FEWEST_SEEDS, edges[0].numel())
    return edges.flatten(1).topk(rank).values[:, -1].view(-1, 1, 1, 1)


def _edges(frames: Tensor) -> tuple[Tensor, Tensor]:
    """The step across each pixel that lasts through a run of frames; and this frame's own."""
    padded = pad(frames, (1, 1, 1, 1), "replicate")
    height, width = frames.shape[-2:]
    edges, passing = torch.zeros_like(frames[:, :1]), torch.zeros_like(frames[:, :1])
    own = padded[..., 1:-1, 1:-1]
    for first, second in (((1, 0), (1, 2)), ((0, 1), (2, 1))):
        before, after = (
            padded.narrow(2, y, height).narrow(3, x, width) for y, x in (first, second)
        )
        for step in (after - before, after - own, own - before):
            passing.clamp_(min=step.abs().mean(1, keepdim=True))
            low, high = _over_runs(step)
            edges.clamp_(
                min=_in_any_run(low.maximum(-high).clamp_(min=0).mean(1, keepdim=True), len(frames))
            )
    return edges, passing


def _enclosed(frames: Tensor, outline: Tensor, inside: Tensor) -> Tensor:
    """The body of a thick stroke or a logo: between its edges, steady, and unlike the scene."""
    low, high = _over_runs(frames)
    steady = _in_any_run((low - high).amin(1, keepdim=True), len(frames)) > -_STEADY
    reach = max(min(frames.shape[-2:]) // 4, 2)
    between = eroded(dilated(outline, reach), reach)
    rest = (inside & ~dilated(outline, 2)).to(frames.dtype)
    scene_moves = (steady * rest).mean((2, 3), keepdim=True) < 0.5 * rest.mean((2, 3), keepdim=True)
    # Over a still scene, only the colour tells a stroke from the gap between two letters.
    grey = frames.mean(1, keepdim=True)
    brightest = greatest(grey * outline, reach)
    body = between & steady & (scene_moves | (grey > brightest - 4 * _STEADY))
    # Where nothing around the box holds still, all that does and joins the outline is overlay.
    outside = (~inside).to(frames.dtype)
    restless = (steady * outside).mean((2, 3), keepdim=True) < _RESTLESS * outside.mean()
    for _ in range(reach if bool(restless.any()) else 0):
        body |= dilated(body | outline, 1) & steady & restless
    return body


def _over_runs(values: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the greatest in each run of frames."""
    count = len(values) - min(_RUN, len(values)) + 1
    low, high = values[:count].clone(), values[:count].clone()
    for start in range(1, len(values) - count + 1):
        low.clamp_(max=values[start : start + count])
        high.clamp_(min=values[start : start + count])
    return low, high


def _in_any_run(of_runs: Tensor, length: int) -> Tensor:
    """For each frame, the greatest over the runs that hold it."""
    best = of_runs.new_full((length, *of_runs.shape[1:]), -torch.inf)
    for start in range(length - len(of_runs) + 1):
        best[start : start + len(of_runs)].clamp_(min=of_runs)
    return best
