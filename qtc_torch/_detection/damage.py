"""Detecting dirt, dropouts, scratches, impulses and dead pixels in a stream of frames."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain

import torch
from torch import Tensor

from .._base.devices import on_gpu
from .._vision.cuts import with_cuts_marked
from .._vision.filters import detail
from .._vision.frame import MaskedFrame
from .._vision.repeats import LONGEST_HOLD
from .analysis import pulldown
from .analysis.views import ROWS_POOLED
from .batches import Schedule, per_frame
from .context import UNIQUE_FRAMES, Context, contexts_from
from .controls import Controls
from .dirt.candidates import mark_dirt_and_dropouts
from .dirt.streaks import mark_streaks, may_have_streaks
from .kinds import label_of
from .marking import Marked
from .pixels.dead_pixels import SURE, detect_dead_pixels
from .result import MARGIN_STEPS, STRONG, Detection, layered
from .scratches.candidates import find_lines, mark_scratches, may_have_lines

#: Frames on each side that a frame's detections depend on.
SPAN = (UNIQUE_FRAMES + 2) * LONGEST_HOLD + pulldown.SPAN
_BRIEF = {"dirt", "dropouts"}


def detect_damage(
    frames: Iterator[MaskedFrame],
    kinds: Sequence[str],
    start: int,
    white: float,
    controls: Controls,
    device: torch.device,
    factors: Sequence[int],
    schedule: Schedule,
) -> Iterator[Detection]:
    """Detect the damage in each frame from number ``start`` on."""
    frames = with_cuts_marked(frames)
    matcher = pulldown.FieldMatcher(white)
    matched = matcher.matched(frames) if "dirt" in kinds else frames
    first = start - 1  # a frame of pulldown may take a field's detections from the one before
    contexts = contexts_from(matched, first, white, device, "impulses" in kinds, factors, schedule)
    wanted = (context for context in contexts if context.numbers.stop > first)
    found = chain.from_iterable(schedule.workers.map(partial(_detect, kinds, controls), wanted))
    yield from matcher.unmatched((pair for pair in found if pair[0] >= first), start)


def _detect(
    kinds: Sequence[str], controls: Controls, context: Context
) -> list[tuple[int, Detection]]:
    """Give the number and the detections of each frame of a batch, and of each repeat."""
    planes = _detect_by_networks(context, kinds, controls)
    _add_single_pixels(planes, context, kinds, controls)
    frames, found = context.frames, list[tuple[int, Detection]]()
    for numbers, searched, own in zip(
        frames.numbers, frames.searched, planes.cpu().numpy(), strict=True
    ):
        detection = Detection.of(own, searched or not _BRIEF & set(kinds))
        found += ((number, detection) for number in numbers)
    return found


def _detect_by_networks(context: Context, kinds: Sequence[str], controls: Controls) -> Tensor:
    """Detect dirt, dropouts and scratches, as `layered` planes of the frames' own size."""
    frames, marks = context.frames, {}
    logits, factor, (height, width) = frames.logits, frames.factor, frames.colour.shape[-2:]
    to_dirt, to_dropouts = map(controls.sensitivity_to, ("dirt", "dropouts"))
    if _BRIEF & set(kinds) and (found := context.candidates()):
        marks["dirt"], marks["dropouts"] = mark_dirt_and_dropouts(
            found, logits, to_dirt, to_dropouts
        )
    # A frame that is searched reduced is no tape's.
    if "dropouts" in kinds and factor == 1 and (streaks := _streaks(context, to_dropouts)):
        marks["dropouts"] = streaks.beside(marks["dropouts"]) if "dropouts" in marks else streaks
    if "scratches" in kinds and (
        lines := _scratches(context, controls.sensitivity_to("scratches"))
    ):
        marks["scratches"] = lines
    for kind, marked in marks.items() if controls.limits else ():
        ridges = frames.profile.ridges[:, 1:].repeat_interleave(ROWS_POOLED, -2)
        contrast = ridges if kind == "scratches" else logits.residual
        marks[kind] = marked._replace(where=controls.allowed(kind, marked.where, contrast, factor))
    planes = layered({kind: marks[kind] for kind in marks if kind in kinds}, 255 * logits.residual)
    if factor > 1:
        planes = planes.repeat_interleave(factor, -2).repeat_interleave(factor, -1)
    return planes[..., :height, :width]


def _streaks(context: Context, sensitivity: float) -> Marked | None:
    frames = context.frames
    grey, residual = frames.grey, frames.logits.residual
    if not on_gpu(grey) and not may_have_streaks(grey, residual, sensitivity):
        return None
    marked = mark_streaks(grey, residual, context.nearest_greys(), sensitivity)
    return marked._replace(where=marked.where & per_frame(frames.searched, grey))


def _scratches(context: Context, sensitivity: float) -> Marked | None:
    is_worth_it = may_have_lines(context.lines, sensitivity)
    if not is_worth_it.any():
        return None
    marked = mark_scratches(find_lines(context.lines), sensitivity)
    return marked._replace(where=marked.where & is_worth_it.view(-1, 1, 1, 1))


def _add_single_pixels(
    planes: Tensor, context: Context, kinds: Sequence[str], controls: Controls
) -> None:
    """Add dead pixels and impulses, which are too small for the networks, and found by rules."""
    if "dead-pixels" in kinds:
        colours = context.around.select(lambda one: one.colour)
        dead = detect_dead_pixels(
            colours, context.steady_drift(), controls.sensitivity_to("dead-pixels")
        )
        where = dead > 0
        if controls.limits:
            contrast = detail(colours.own.float().mean(1, True) / 255)
            where = controls.allowed("dead-pixels", where, contrast)
        planes[:, :1].masked_fill_(where, label_of("dead-pixels"))
        planes[:, 1:2].masked_fill_(where, 0).masked_fill_(where & (dead == SURE), MARGIN_STEPS)
    for own, impulses in zip(planes.split(1), context.frames.impulses, strict=True):
        if impulses:
            found = impulses.marked(controls.sensitivity_to("impulses"), controls.polarity)
            changes = torch.full_like(impulses.logits, STRONG)
            own.copy_(layered({"impulses": found}, changes).where(found.where, own))
