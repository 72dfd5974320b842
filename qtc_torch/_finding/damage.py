"""Finding dirt, dropouts, scratches, impulses and dead pixels in a stream of frames."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor

from .._solving.lookahead import with_those_after
from . import marking
from .cadence import LONGEST_HOLD, Frame, Hold, holds
from .combing import warning_of_pulldown
from .evidence import REACH
from .finding import MARGIN_STEPS, STRONG, Finding, layered
from .kinds import label_of
from .odds import Judged, judged, pictures
from .scratches import Lines, scratches
from .stuck_pixels import SURE, find_stuck_pixels
from .suspects import CONTEXT, Suspects, Traces, suspects
from .views import reductions

# Pictures on each side: those that have a say in a verdict, their neighbours, and one more
# against which the outermost's impulses are weighed.
_PICTURES = CONTEXT + REACH + 1
SPAN = (_PICTURES + 2) * LONGEST_HOLD  #: frames on each side that a frame's findings depend on
_BRIEF = {"dirt", "dropouts"}


class Seen(NamedTuple):
    """A picture, and what those around it need to know of it."""

    picture: Judged
    traces: Traces
    lines: Lines

    @classmethod
    def of(cls, picture: Judged) -> "Seen":
        back, on = (step if step is None else _drift(step) for step in picture.steps)
        lines = Lines(picture.odds.scratch, picture.ridges, (back, on))
        return cls(picture, Traces.of(picture), lines)

    def without_its_odds(self) -> "Seen":
        """Once it has been marked, they would only take memory."""
        gone = self.lines.odds.new_empty(0)
        odds = self.picture.odds._replace(brief=gone, dropout=gone, residual=gone)
        return self._replace(picture=self.picture._replace(odds=odds))


class Context(NamedTuple):
    """A picture between the others of its shot that have a say, nearest first."""

    before: list[Seen]
    own: Seen
    after: list[Seen]

    def suspects(self) -> Suspects | None:
        sides = ([seen.traces for seen in side] for side in (self.before, self.after))
        return suspects(self.own.picture, self.own.traces, *sides)

    def scratches(self, sensitivity: float) -> marking.Marked:
        before, after = ([seen.lines for seen in side] for side in (self.before, self.after))
        return scratches(self.own.lines, before, after, sensitivity)


def in_their_shots(pictures: Iterable[Judged]) -> Iterator[Context]:
    def up_to_a_cut(own: Seen, side: list[Seen], way: int) -> list[Seen]:
        linked = [seen.picture.steps[way] is not None for seen in (own, *side)]
        return side[: linked.index(False)] if False in linked else side

    before: deque[Seen] = deque(maxlen=CONTEXT)
    for own, after in with_those_after(map(Seen.of, pictures), CONTEXT):
        yield Context(up_to_a_cut(own, list(before), 0), own, up_to_a_cut(own, after, 1))
        before.appendleft(own.without_its_odds())


def find_damage(
    frames: Iterator[Frame],
    kinds: Sequence[str],
    start: int,
    white: float,
    sensitivity: float,
    device: torch.device,
) -> Iterator[Finding]:
    """For each frame from number ``start`` on."""
    frames = warning_of_pulldown(frames, white) if "dirt" in kinds else frames
    earlier, needed = _from_a_little_before(holds(frames, white), start)
    stream = judged(pictures(needed, white, device, "impulses" in kinds), max(earlier - CONTEXT, 0))
    for context in in_their_shots(stream):
        picture = context.own.picture
        if picture.numbers.stop <= start:
            continue
        planes = _by_networks(context, kinds, sensitivity)
        planes = _with_single_pixels(planes, context, kinds, sensitivity)
        searched = picture.searched or not _BRIEF & set(kinds)
        finding = Finding.of(planes[0].cpu().numpy(), searched)
        yield from (finding for number in picture.numbers if number >= start)


def _by_networks(context: Context, kinds: Sequence[str], sensitivity: float) -> Tensor:
    """The `layered` marks, at the frame's own size."""
    odds, marks = context.own.picture.odds, {}
    if _BRIEF & set(kinds) and (found := context.suspects()):
        marks["dirt"], marks["dropouts"] = marking.dirt_and_dropouts(found, odds, sensitivity)
    if "scratches" in kinds:
        marks["scratches"] = context.scratches(sensitivity)
    planes = layered({kind: marks[kind] for kind in marks if kind in kinds}, 255 * odds.residual)
    height, width = context.own.picture.colour.shape[-2:]
    if (factor := reductions(height, width)[0]) > 1:
        planes = planes.repeat_interleave(factor, -2).repeat_interleave(factor, -1)
    return planes[..., :height, :width]


def _with_single_pixels(
    planes: Tensor, context: Context, kinds: Sequence[str], sensitivity: float
) -> Tensor:
    """Dead pixels and impulses are too small for the networks, and are found by rules."""
    before, own, after = context
    if "dead-pixels" in kinds:
        colours = [seen.picture.colour for seen in (own, *before, *after)]
        drifts = [drift for drift in own.lines.drifts if drift is not None]
        stuck = find_stuck_pixels(colours, drifts, sensitivity)
        planes[:, :1].masked_fill_(stuck > 0, label_of("dead-pixels"))
        planes[:, 1:2].masked_fill_(stuck > 0, 0).masked_fill_(stuck == SURE, MARGIN_STEPS)
    if (odds := own.picture.impulses) is None:
        return planes
    found = marking.impulses(odds, sensitivity)
    return layered({"impulses": found}, torch.full_like(odds, STRONG)).where(found.where, planes)


def _drift(flow: Tensor) -> Tensor:
    """``(2,)``: how many pixels most of the scene moves."""
    samples = flow[0, :, ::8, ::8].flatten(1)
    return 2 * samples.sort(1).values[:, samples.shape[1] // 2]


def _from_a_little_before(holds: Iterator[Hold], start: int) -> tuple[int, Iterator[Hold]]:
    """Without the pictures too far back to have a say; and how many still come before ``start``."""
    held: deque[Hold] = deque(maxlen=_PICTURES + 1)
    for hold in holds:
        held.append(hold)
        if hold.numbers.stop > start:
            break
    return len(held) - 1, chain((held.popleft() for _ in range(len(held))), holds)
