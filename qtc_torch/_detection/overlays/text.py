"""Subtitles, clocks and logos inside a loosely drawn box.

A network sees each frame, and how it differs from six others. Lettering holds still while the
scene changes behind it, and a sign that moves with the scene does not.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial, reduce
from itertools import chain, groupby
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from ..._base.streams import forked, in_context
from ..._io.boxes import Box
from ..._vision.filters import blur, enlarged, pooled
from ..._vision.flow import Smoothness, flow_between, warp
from ..._vision.frame import MaskedFrame
from ..._vision.morphology import anywhere, dilated
from ..analysis.frames import as_colour
from ..analysis.views import compressed
from ..marking import Marked, leniency
from ..networks import shipped
from .bands import Band, agreed, detect_band
from .plates import coloured_rim
from .unveiling import Crop, unveiled
from .veils import Veil

DISTANCES = (1, 3, 5)  #: of the frames that the network compares, on each side
STEADYING = 3  #: frames on each side whose logits count too, where they show the same
BLOCK = 24  #: frames that share one measure of a watermark, taken over them and the block before

_SPAN = max(DISTANCES) + 3 * STEADYING
_SURROUND = 16  # pixels around the box, at the size that the network sees
_USUAL_HEIGHT = 540  # rows: a larger frame is reduced to about this
_LOWEST_BOX = 24  # rows below which a box is never reduced
# Tuned on captions over thirty shots, on the same shots without, and on three subtitled clips.
_ALIKE = 10 / 255  # of white: the difference within which two frames show the same
# Logits, and the share of a line that must pass them: the fainter the text, the more of it.
_THRESHOLDS = ((3.0, 0.1), (1.5, 0.38))
_LINE = (2, 8)  # cells on each side, down and across
_REACH = (4, 10)  # from a sure word, in cells, down and across
_IN_LINE = 1.0  # the logit that a pixel needs if it lies in a line of text
_LINE_REACH = 14  # cells by which a line of text is continued sideways
_STILL_SHOWS = 0.4  # of a nearby frame's words; with less, this frame is a pause
_FOLLOWED = 0.35  # of the change in place, that the scene's motion leaves of a sign
_AROUND_TEXT = Smoothness(stiffness=2e-4, sweeps=4, outlier=0.04)
_CELL = 4  # pixels a side over which the density of strokes is taken
_EDGE = 0.0  # logits
_FRINGE = 3  # pixels around the strokes that may belong to them
_HALO = 1  # pixels by which the mask is grown beyond that


class Lettering(NamedTuple):
    """What one frame has in one box. It covers ``region`` of the frame."""

    region: tuple[slice, slice]
    marked: Marked
    veils: tuple[Veil, ...]


def lettering_features(own: Tensor, before: Sequence[Tensor], after: Sequence[Tensor]) -> Tensor:
    """Compute ``(1, 9, h, w)`` features from frames, nearest first. One side may serve as both."""
    others = []
    for distance in DISTANCES:
        for near, far in ((before, after), (after, before)):
            side = near if distance <= len(near) or len(near) >= len(far) else far
            others.append(side[:distance][-1] if side else own)
    differences = (own - torch.cat(others)).mean(1)[None]
    return torch.cat([3 * own - 1.5, compressed(differences)], 1)


def detect_overlays(
    frames: Iterable[MaskedFrame],
    boxes: Sequence[Box],
    start: int,
    white: float,
    sensitivity: float,
    device: torch.device,
) -> Iterator[list[Lettering]]:
    """Detect the overlays in each box, for each frame from number ``start`` on."""

    def through_clip(box: Box, copy: Iterator[MaskedFrame]) -> Iterator[Lettering | None]:
        for applies, run in groupby(copy, lambda frame: box.holds(frame.number)):
            detect = partial(_in_box, box=box, white=white, sensitivity=sensitivity, device=device)
            yield from (detect if applies else _nothing)(run)

    first = ((start - _SPAN) // BLOCK - 1) * BLOCK
    numbered, *copies = forked((f for f in frames if f.number >= first), len(boxes) + 1)
    for frame, *found in zip(numbered, *map(through_clip, boxes, copies), strict=True):
        if frame.number >= start:
            yield [lettering for lettering in found if lettering]


def _nothing(frames: Iterator[MaskedFrame]) -> Iterator[None]:
    return (None for _ in frames)


def _in_box(
    frames: Iterator[MaskedFrame], box: Box, white: float, sensitivity: float, device: torch.device
) -> Iterator[Lettering]:
    first = next(frames)
    size, frames = first.size, chain([first], frames)
    factor = max(min(round(min(size) / _USUAL_HEIGHT), box.height // _LOWEST_BOX), 1)
    rows, columns = (
        slice(max(span.start - factor * _SURROUND, 0), min(span.stop + factor * _SURROUND, side))
        for span, side in zip(box.region, size, strict=True)
    )
    within = box._replace(x=box.x - columns.start, y=box.y - rows.start).region
    inside = torch.zeros_like(first.observed[None, None, rows, columns, 0], device=device)
    inside[(..., *within)] = True

    def cropped(frame: MaskedFrame) -> tuple[Tensor, Tensor]:
        part = MaskedFrame(frame.pixels[rows, columns], frame.observed[rows, columns])
        colour, known = as_colour([part], white, device)
        return colour, known.bool()

    blocks = groupby(frames, lambda frame: frame.number // BLOCK)
    corner = rows.start, columns.start
    crops = unveiled((map(cropped, block) for _, block in blocks), inside, within, corner, factor)
    slack = leniency(sensitivity)

    def with_words() -> Iterator[tuple[Crop, Tensor, Tensor]]:
        for before, (crop, logits), after in in_context(_scored(crops), STEADYING):
            logits = _mean_over_like_frames(crop, logits, before + after)
            yield (
                crop,
                logits,
                _words(logits + slack, pooled(crop.open.to(logits.dtype), factor)),
            )

    def marked() -> Iterator[tuple[Marked, Band | None, Crop]]:
        for before, (crop, logits, words), after in in_context(with_words(), STEADYING):
            # The end of a fade is too faint to be sure of, but lies where its cue does.
            nearby = reduce(torch.logical_or, (theirs for *_, theirs in before + after), words)
            shows = (nearby & (logits + slack > _EDGE)).sum() > _STILL_SHOWS * nearby.sum()
            words = words | (nearby & (shows | words.any()))
            if beside := max(before, after, key=len):
                other, _, their_words = beside[-1]
                words = words & ~_moves_with_the_scene(
                    crop.colour, other.colour, words, their_words
                )
            strokes = _strokes(logits, words, crop, factor, slack)
            more = crop.beside(strokes.where) & crop.open & ~strokes.where
            strokes = strokes.beside(Marked(more, torch.ones_like(strokes.margin)))
            band = None if crop.plate else detect_band(crop.full, strokes.where, within)
            yield strokes, band, crop

    for before, (strokes, own, crop), after in in_context(marked(), STEADYING):
        band, veils = (
            crop.plate or agreed([own, *(one for _, one, _ in before + after)]),
            crop.veils,
        )
        if band and anywhere(strokes.where[(..., *band.region)]):
            rim = coloured_rim(band, crop.full) if crop.plate else band.rim(inside)
            strokes = strokes._replace(where=strokes.where | (rim & inside))
            # A plate was undone before any watermark, and a band after it.
            veil = band.veil(*corner)
            veils = (veil, *veils) if crop.plate else (*veils, veil)
        yield Lettering((rows, columns), strokes, veils)


def _scored(crops: Iterable[Crop]) -> Iterator[tuple[Crop, Tensor]]:
    for before, crop, after in in_context(crops, max(DISTANCES)):
        features = lettering_features(
            crop.colour, *([c.colour for c in side] for side in (before, after))
        )
        yield crop, shipped("lettering", features)(features)


def _mean_over_like_frames(
    crop: Crop, logits: Tensor, others: Sequence[tuple[Crop, Tensor]]
) -> Tensor:
    """Average over the nearby frames that look the same, so that a subtitle cannot flicker."""
    total, count = logits.clone(), torch.ones_like(logits)
    for other, their_logits in others:
        apart = blur((other.colour - crop.colour).abs_().amax(1, keepdim=True))
        weight = (apart / _ALIKE).square_().neg_().exp_()
        total.addcmul_(their_logits, weight)
        count += weight
    return total / count


def _words(logits: Tensor, inside: Tensor) -> Tensor:
    """Keep the strokes that lie in line with a word. A stray stroke is the scene's."""
    passing = torch.cat([logits > threshold for threshold, _ in _THRESHOLDS]) * inside
    cells = pad(pooled(passing, _CELL), (_LINE[1], _LINE[1], _LINE[0], _LINE[0]))
    shares = avg_pool2d(cells, [2 * reach + 1 for reach in _LINE], 1)
    dense = torch.stack(
        [share > least for share, (_, least) in zip(shares, _THRESHOLDS, strict=True)]
    )
    near = dilated(dilated(dense, _REACH[0], (-2,)), _REACH[1], (-1,))
    # The rest of a line of text needs less.
    in_line = dilated(dense.any(0, keepdim=True), _LINE_REACH, (-1,))
    places = enlarged(torch.cat([near, in_line]).to(logits.dtype), _CELL, logits.shape[-2:])
    return (places * torch.cat([passing, (logits > _IN_LINE) * inside])).amax(0, True) > 0.5


def _moves_with_the_scene(own: Tensor, other: Tensor, words: Tensor, their_words: Tensor) -> Tensor:
    """Find the words that have moved as their surroundings have, and so are a sign."""
    weights = words.to(own.dtype)

    def mismatch(moved: Tensor) -> Tensor:
        apart = (own - moved).abs_().mean(1, keepdim=True)
        sums = blur(pooled(torch.cat([apart * weights, weights], 1), 2 * _CELL), 3)
        return enlarged(sums[:, :1] / (sums[:, 1:] + 1e-6), 2 * _CELL, own.shape[-2:])

    in_place = mismatch(other)
    if not anywhere(has_left := words & (in_place > _ALIKE)):
        return has_left
    here, there = (
        torch.cat([colour.mean(1, keepdim=True), ~dilated(text, _FRINGE)], 1)
        for colour, text in ((own, words), (other, their_words))
    )
    along_the_flow = mismatch(warp(other, flow_between(here, there, _AROUND_TEXT)))
    return has_left & (along_the_flow < _FOLLOWED * in_place)


def _strokes(logits: Tensor, words: Tensor, crop: Crop, factor: int, slack: float) -> Marked:
    """Give the mask of the words with their faint edges and their halo, at full size."""
    size = crop.full.shape[-2:]
    near = enlarged(dilated(words, _FRINGE).to(logits.dtype), factor, size) > 0.5
    logits = enlarged(logits, factor, size)
    return Marked(
        dilated(near & (logits > _EDGE - slack), _HALO * factor) & crop.open,
        logits - _THRESHOLDS[0][0],
    )
