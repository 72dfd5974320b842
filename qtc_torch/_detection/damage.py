"""Detecting dirt, dropouts, scratches, impulses and dead pixels in a stream of frames."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor

from .._solving.frame import MaskedFrame
from .._solving.lookahead import with_those_after
from . import thresholds
from .cadence import LONGEST_HOLD, Hold, holds
from .candidates import CONTEXT, Candidates, Traces, candidates
from .combing import warning_of_pulldown
from .dead_pixels import SURE, detect_dead_pixels
from .features import REACH
from .kinds import label_of
from .logits import ScoredFrame, scored, unique_frames
from .result import MARGIN_STEPS, STRONG, Detection, layered
from .scratches import Lines, scratches
from .thresholds import SHIPPED, Thresholds
from .views import reductions

# Unique frames on each side: those that the classifier hears of, their neighbours, and one more
# against which the outermost's impulses are weighed.
_UNIQUE_FRAMES = CONTEXT + REACH + 1
#: Frames on each side that a frame's detections depend on.
SPAN = (_UNIQUE_FRAMES + 2) * LONGEST_HOLD
_BRIEF = {"dirt", "dropouts"}


class ContextFrame(NamedTuple):
    """A frame, and what those around it need to know of it."""

    frame: ScoredFrame
    traces: Traces
    lines: Lines

    @classmethod
    def of(cls, frame: ScoredFrame) -> "ContextFrame":
        back, on = (step if step is None else _drift(step) for step in frame.steps)
        lines = Lines(frame.logits.scratch, frame.ridges, (back, on))
        return cls(frame, Traces.of(frame), lines)

    def without_logits(self) -> "ContextFrame":
        """Once it has been marked, they would only take memory."""
        gone = self.lines.logits.new_empty(0)
        logits = self.frame.logits._replace(brief=gone, dropout=gone, residual=gone)
        return self._replace(frame=self.frame._replace(logits=logits))


class Context(NamedTuple):
    """A frame between the others of its shot that have a say, nearest first."""

    before: list[ContextFrame]
    own: ContextFrame
    after: list[ContextFrame]

    def candidates(self) -> Candidates | None:
        sides = ([seen.traces for seen in side] for side in (self.before, self.after))
        return candidates(self.own.frame, self.own.traces, *sides)

    def scratches(self, sensitivity: float, asked: Thresholds) -> thresholds.Marked:
        before, after = ([seen.lines for seen in side] for side in (self.before, self.after))
        return scratches(self.own.lines, before, after, sensitivity, asked)


def in_their_shots(frames: Iterable[ScoredFrame]) -> Iterator[Context]:
    def up_to_a_cut(own: ContextFrame, side: list[ContextFrame], way: int) -> list[ContextFrame]:
        linked = [seen.frame.steps[way] is not None for seen in (own, *side)]
        return side[: linked.index(False)] if False in linked else side

    before: deque[ContextFrame] = deque(maxlen=CONTEXT)
    for own, after in with_those_after(map(ContextFrame.of, frames), CONTEXT):
        yield Context(up_to_a_cut(own, list(before), 0), own, up_to_a_cut(own, after, 1))
        before.appendleft(own.without_logits())


def detect_damage(
    frames: Iterator[MaskedFrame],
    kinds: Sequence[str],
    start: int,
    white: float,
    sensitivity: float,
    device: torch.device,
) -> Iterator[Detection]:
    """For each frame from number ``start`` on."""
    frames = warning_of_pulldown(frames, white) if "dirt" in kinds else frames
    earlier, needed = _from_a_little_before(holds(frames, white), start)
    stream = scored(
        unique_frames(needed, white, device, "impulses" in kinds), max(earlier - CONTEXT, 0)
    )
    for context in in_their_shots(stream):
        frame = context.own.frame
        if frame.numbers.stop <= start:
            continue
        planes = _by_networks(context, kinds, sensitivity)
        planes = _with_single_pixels(planes, context, kinds, sensitivity)
        searched = frame.searched or not _BRIEF & set(kinds)
        detection = Detection.of(planes[0].cpu().numpy(), searched)
        yield from (detection for number in frame.numbers if number >= start)


def _by_networks(context: Context, kinds: Sequence[str], sensitivity: float) -> Tensor:
    """The `layered` marks, at the frame's own size."""
    logits, marks = context.own.frame.logits, {}
    if _BRIEF & set(kinds) and (found := context.candidates()):
        marks["dirt"], marks["dropouts"] = thresholds.dirt_and_dropouts(
            found, logits, sensitivity, SHIPPED
        )
    if "scratches" in kinds:
        marks["scratches"] = context.scratches(sensitivity, SHIPPED)
    planes = layered({kind: marks[kind] for kind in marks if kind in kinds}, 255 * logits.residual)
    height, width = context.own.frame.colour.shape[-2:]
    if (factor := reductions(height, width)[0]) > 1:
        planes = planes.repeat_interleave(factor, -2).repeat_interleave(factor, -1)
    return planes[..., :height, :width]


def _with_single_pixels(
    planes: Tensor, context: Context, kinds: Sequence[str], sensitivity: float
) -> Tensor:
    """Dead pixels and impulses are too small for the networks, and are found by rules."""
    before, own, after = context
    if "dead-pixels" in kinds:
        colours = [seen.frame.colour for seen in (own, *before, *after)]
        drifts = [drift for drift in own.lines.drifts if drift is not None]
        dead = detect_dead_pixels(colours, drifts, sensitivity)
        planes[:, :1].masked_fill_(dead > 0, label_of("dead-pixels"))
        planes[:, 1:2].masked_fill_(dead > 0, 0).masked_fill_(dead == SURE, MARGIN_STEPS)
    if (logits := own.frame.impulses) is None:
        return planes
    found = thresholds.impulses(logits, sensitivity)
    return layered({"impulses": found}, torch.full_like(logits, STRONG)).where(found.where, planes)


def _drift(flow: Tensor) -> Tensor:
    """``(2,)``: how many pixels most of the scene moves."""
    samples = flow[0, :, ::8, ::8].flatten(1)
    return 2 * samples.sort(1).values[:, samples.shape[1] // 2]


def _from_a_little_before(holds: Iterator[Hold], start: int) -> tuple[int, Iterator[Hold]]:
    """Without the frames too far back to have a say; and how many still come before ``start``."""
    held: deque[Hold] = deque(maxlen=_UNIQUE_FRAMES + 1)
    for hold in holds:
        held.append(hold)
        if hold.numbers.stop > start:
            break
    return len(held) - 1, chain((held.popleft() for _ in range(len(held))), holds)
