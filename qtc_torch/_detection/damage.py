"""Detecting dirt, dropouts, scratches, impulses and dead pixels in a stream of frames."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, cycle, islice, zip_longest
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.streams import with_those_after
from .._vision.cuts import with_cuts_marked
from .._vision.filters import detail
from .._vision.frame import MaskedFrame
from .._vision.repeats import LONGEST_HOLD, Hold, holds
from .analysis import pulldown
from .analysis.features import REACH
from .analysis.logits import ScoredFrame, score_frames, unique_frames
from .analysis.views import ROWS_POOLED, reductions
from .controls import Controls
from .dirt.candidates import Candidates, find_candidates, mark_dirt_and_dropouts
from .dirt.streaks import mark_streaks
from .dirt.surroundings import CONTEXT, Traces
from .kinds import label_of
from .marking import Marked
from .pixels.dead_pixels import SURE, detect_dead_pixels
from .result import MARGIN_STEPS, STRONG, Detection, layered
from .scratches.candidates import find_lines, mark_scratches
from .scratches.lines import Lines, Others

# Unique frames on each side: those in which a blob is sought, their neighbours, and one more
# against which the outermost's impulses are weighed.
_UNIQUE_FRAMES = CONTEXT + REACH + 1
#: Frames on each side that a frame's detections depend on.
SPAN = (_UNIQUE_FRAMES + 2) * LONGEST_HOLD + pulldown.SPAN
_BRIEF = {"dirt", "dropouts"}


class ContextFrame(NamedTuple):
    """A frame, and what those around it need to know of it."""

    frame: ScoredFrame
    traces: Traces
    lines: Lines

    @classmethod
    def of(cls, frame: ScoredFrame) -> "ContextFrame":
        back, on = (step if step is None else _drift(step) for step in frame.steps)
        lines = Lines(frame.logits.scratch, frame.profile, (back, on))
        return cls(frame, Traces.of(frame), lines)

    def without_logits(self) -> "ContextFrame":
        """Drop the logits of a frame that has been marked, to save memory."""
        gone = self.lines.logits.new_empty(0)
        logits = self.frame.logits._replace(brief=gone, dropout=gone, residual=gone, colour=gone)
        return self._replace(frame=self.frame._replace(logits=logits))


class Context(NamedTuple):
    """A frame with its neighbours in the same shot, nearest first."""

    before: list[ContextFrame]
    own: ContextFrame
    after: list[ContextFrame]

    def candidates(self) -> Candidates | None:
        sides = ([seen.traces for seen in side] for side in (self.before, self.after))
        return find_candidates(self.own.frame, self.own.traces, *sides)

    def streaks(self, sensitivity: float) -> Marked:
        sides = chain(*zip_longest(self.before, self.after))
        nearest = [one.frame.grey for one in islice(cycle(filter(None, sides)), 4)]
        own = self.own.frame
        return mark_streaks(own.grey, own.logits.residual, torch.cat(nearest), sensitivity)

    def steady_drift(self) -> Tensor:
        """Estimate the scene's median speed in pixels a frame, which weave does not add to."""
        drifts = (one.lines.drifts[1] for one in (*self.before, self.own, *self.after))
        steps = torch.stack(
            [d for d in drifts if d is not None] or [self.own.lines.logits.new_zeros(2)]
        )
        return steps.sort(0).values[len(steps) // 2].abs().sum()

    @property
    def lines(self) -> tuple[Lines, Others]:
        sides = ([one.lines for one in side] for side in (self.before, self.after))
        return self.own.lines, Others.of(self.own.lines, *sides)


def in_their_shots(frames: Iterable[ScoredFrame]) -> Iterator[Context]:
    def up_to_a_cut(own: ContextFrame, side: list[ContextFrame], way: int) -> list[ContextFrame]:
        linked = [seen.frame.steps[way] is not None for seen in (own, *side)]
        return side[: linked.index(False)] if False in linked else side

    before: deque[ContextFrame] = deque(maxlen=CONTEXT)
    for own, after in with_those_after(map(ContextFrame.of, frames), CONTEXT):
        yield Context(up_to_a_cut(own, list(before), 0), own, up_to_a_cut(own, after, 1))
        before.appendleft(own.without_logits())


def contexts_from(
    frames: Iterable[MaskedFrame], start: int, white: float, device: torch.device, impulses: bool
) -> Iterator[Context]:
    """Run the networks on the unique frames from a little before number ``start`` on."""
    earlier, needed = _skip_to_context(holds(frames, white), start)
    unique = unique_frames(needed, white, device, impulses)
    return in_their_shots(score_frames(unique, max(earlier - CONTEXT, 0)))


def detect_damage(
    frames: Iterator[MaskedFrame],
    kinds: Sequence[str],
    start: int,
    white: float,
    controls: Controls,
    device: torch.device,
) -> Iterator[Detection]:
    """Detect the damage in each frame from number ``start`` on."""

    def numbered(frames: Iterator[MaskedFrame], start: int) -> Iterator[tuple[int, Detection]]:
        for context in contexts_from(frames, start, white, device, "impulses" in kinds):
            frame = context.own.frame
            if frame.numbers.stop > start:
                planes = _detect_by_networks(context, kinds, controls)
                planes = _with_single_pixels(planes, context, kinds, controls)
                searched = frame.searched or not _BRIEF & set(kinds)
                detection = Detection.of(planes[0].cpu().numpy(), searched)
                yield from ((number, detection) for number in frame.numbers if number >= start)

    frames = with_cuts_marked(frames)
    matcher = pulldown.FieldMatcher(white)
    matched = matcher.matched(frames) if "dirt" in kinds else frames
    return matcher.unmatched(numbered(matched, start - 1), start)


def _detect_by_networks(context: Context, kinds: Sequence[str], controls: Controls) -> Tensor:
    """Detect dirt, dropouts and scratches, as `layered` planes of the frame's own size."""
    frame, marks = context.own.frame, {}
    logits, (height, width) = frame.logits, frame.colour.shape[-2:]
    factor = reductions(height, width)[0]
    if _BRIEF & set(kinds) and (found := context.candidates()):
        to_dirt, to_dropouts = map(controls.sensitivity_to, ("dirt", "dropouts"))
        marks["dirt"], marks["dropouts"] = mark_dirt_and_dropouts(
            found, logits, to_dirt, to_dropouts
        )
    if "dropouts" in kinds and factor == 1 and frame.searched:  # a larger frame is no tape's
        streaks = context.streaks(controls.sensitivity_to("dropouts"))
        marks["dropouts"] = streaks.beside(marks["dropouts"]) if "dropouts" in marks else streaks
    if "scratches" in kinds:
        sensitivity = controls.sensitivity_to("scratches")
        marks["scratches"] = mark_scratches(find_lines(*context.lines), sensitivity)
    for kind, marked in marks.items() if controls.limits else ():
        ridges = frame.profile.ridges[:, 1:].repeat_interleave(ROWS_POOLED, -2)
        contrast = ridges if kind == "scratches" else logits.residual
        marks[kind] = marked._replace(where=controls.allowed(kind, marked.where, contrast, factor))
    planes = layered({kind: marks[kind] for kind in marks if kind in kinds}, 255 * logits.residual)
    if factor > 1:
        planes = planes.repeat_interleave(factor, -2).repeat_interleave(factor, -1)
    return planes[..., :height, :width]


def _with_single_pixels(
    planes: Tensor, context: Context, kinds: Sequence[str], controls: Controls
) -> Tensor:
    """Dead pixels and impulses are too small for the networks, and are found by rules."""
    before, own, after = context

    if "dead-pixels" in kinds:
        colours = [seen.frame.colour for seen in (own, *before, *after)]
        dead = detect_dead_pixels(
            colours, context.steady_drift(), controls.sensitivity_to("dead-pixels")
        )
        where = dead > 0
        if controls.limits:
            contrast = detail(own.frame.colour.float().mean(1, True) / 255)
            where = controls.allowed("dead-pixels", where, contrast)
        planes[:, :1].masked_fill_(where, label_of("dead-pixels"))
        planes[:, 1:2].masked_fill_(where, 0).masked_fill_(where & (dead == SURE), MARGIN_STEPS)
    if (impulses := own.frame.impulses) is None:
        return planes
    found = impulses.marked(controls.sensitivity_to("impulses"), controls.polarity)
    changes = torch.full_like(impulses.logits, STRONG)
    return layered({"impulses": found}, changes).where(found.where, planes)


def _drift(flow: Tensor) -> Tensor:
    """Estimate by how many rows and columns most of the scene moves."""
    samples = flow[0, :, ::8, ::8].flatten(1)
    return 2 * samples.sort(1).values[:, samples.shape[1] // 2]


def _skip_to_context(holds: Iterator[Hold], start: int) -> tuple[int, Iterator[Hold]]:
    """Skip the frames too early to matter, and count those still left before ``start``."""
    held: deque[Hold] = deque(maxlen=_UNIQUE_FRAMES + 1)
    for hold in holds:
        held.append(hold)
        if hold.numbers.stop > start:
            break
    return len(held) - 1, chain((held.popleft() for _ in range(len(held))), holds)
