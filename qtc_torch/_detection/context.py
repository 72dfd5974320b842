"""Each frame's logits, together with what the frames around it in its shot show."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, partial
from itertools import chain, cycle, islice, zip_longest
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.streams import with_those_after
from .._vision.frame import MaskedFrame
from .._vision.repeats import Hold, holds
from .analysis.features import REACH
from .analysis.frames import Linked, UniqueFrame, unique_frames, with_neighbours
from .analysis.logits import ScoredFrames, score_frames
from .batches import Schedule, join, split
from .dirt.candidates import Candidates, find_candidates
from .dirt.surroundings import CONTEXT, Traces
from .neighbours import Neighbours, median_of
from .networks import Networks, run_quickly
from .scratches.candidates import likeliest_stretch
from .scratches.lines import Lines

#: The unique frames on each side that a frame's context depends on: those in which a blob is
#: sought, their neighbours, and one more against which the outermost's impulses are weighed.
UNIQUE_FRAMES = CONTEXT + REACH + 1
_BATCHED_STAGES = 4  # each can need the rest of a batch before its first frame
_DRIFT_STEP = 8  # half pixels between the vectors of a flow from which its median is taken

_IN_TURN = Schedule()


class Summary(NamedTuple):
    """What the frames nearby need to know of a frame."""

    colour: Tensor  #: bytes, at full size
    traces: Traces
    lines: Lines
    goes_on: Tensor  #: whether the next frame is in the same shot

    @classmethod
    def of(cls, frames: ScoredFrames) -> "Summary":
        samples = frames.steps[..., ::_DRIFT_STEP, ::_DRIFT_STEP].flatten(3)
        drifts = 2 * samples.sort(3).values[..., samples.shape[3] // 2]
        logits = frames.logits.scratch
        lines = Lines(logits, likeliest_stretch(logits), frames.profile, drifts)
        goes_on = torch.tensor([on for _, on in frames.linked], device="cpu").to(drifts.device)
        return cls(frames.colour, Traces.of(frames), lines, goes_on)


class _Known(NamedTuple):
    """What is kept of a frame once it has been marked."""

    summary: Summary
    grey: Tensor
    linked: tuple[bool, bool]


class _InShot(NamedTuple):
    """One frame with its neighbours in the same shot, nearest first."""

    before: list[_Known]
    own: _Known
    after: list[_Known]
    frame: ScoredFrames


class Context:
    """A batch of frames, each with its neighbours in the same shot."""

    def __init__(self, frames: Sequence[_InShot]) -> None:
        self._frames = frames
        self.numbers = range(frames[0].frame.numbers[0].start, frames[-1].frame.numbers[0].stop)

    @cached_property
    def frames(self) -> ScoredFrames:
        return join([one.frame for one in self._frames])

    @cached_property
    def around(self) -> Neighbours[Summary]:
        summaries = [
            ([one.summary for one in before], own.summary, [one.summary for one in after])
            for before, own, after, _ in self._frames
        ]
        return Neighbours.of(summaries, self.frames.grey.device)

    @property
    def lines(self) -> Neighbours[Lines]:
        return self.around.select(lambda one: one.lines)

    def candidates(self) -> Candidates | None:
        return find_candidates(self.frames, self.around.select(lambda one: one.traces))

    def nearest_greys(self) -> Tensor:
        """Give ``(B, 4, H, W)`` bytes: the four nearest frames, as they are. Some may repeat."""
        greys: list[Tensor] = []
        for before, own, after, _ in self._frames:
            nearest = list(filter(None, chain(*zip_longest(before, after)))) or [own]
            greys += (one.grey for one in islice(cycle(nearest), 4))
        return torch.cat(greys).view(-1, 4, *greys[0].shape[-2:])

    def steady_drift(self) -> Tensor:
        """Estimate the scene's median speed in pixels a frame, which weave does not add to."""
        around = self.around
        steps = around.stack(lambda one: one.lines.drifts[:, 1], with_own=True)
        counted = around.counted_with_own & around.stack(lambda one: one.goes_on, with_own=True)
        return median_of(steps, counted, upper=True).nan_to_num_(posinf=0).abs().sum(1)


def contexts_from(
    frames: Iterable[MaskedFrame],
    start: int,
    white: float,
    device: torch.device,
    impulses: bool,
    factors: Sequence[int],
    schedule: Schedule = _IN_TURN,
) -> Iterator[Context]:
    """Run the networks on the unique frames from a little before number ``start`` on.

    The frames are searched at each size that one of the ``factors`` reduces them to.
    """
    spare = schedule.batch - 1
    earlier, needed = _skip(holds(frames, white), start, UNIQUE_FRAMES + _BATCHED_STAGES * spare)
    unique = unique_frames(needed, white, device, impulses, factors, schedule)
    return contexts_of(unique, schedule, skip=max(earlier - CONTEXT - 2 * spare, 0))


def contexts_of(
    frames: Iterable[UniqueFrame],
    schedule: Schedule = _IN_TURN,
    skip: int = 0,
    networks: Networks = run_quickly,
) -> Iterator[Context]:
    """Run the networks on each frame. The first ``skip`` serve only as neighbours."""
    linked = islice(with_neighbours(frames, schedule), skip, None)
    scored = schedule.map(partial(_score, networks), linked, lambda one: one.own.numbers.start)
    in_shots = _in_their_shots(scored)
    return map(Context, schedule.batches(in_shots, lambda one: one.frame.numbers[0].start))


def _score(networks: Networks, batch: list[Linked]) -> list[tuple[ScoredFrames, _Known]]:
    frames = score_frames(batch, networks)
    pairs = zip(*(split(part, len(batch)) for part in (frames, Summary.of(frames))), strict=True)
    return [(frame, _Known(summary, frame.grey, *frame.linked)) for frame, summary in pairs]


def _in_their_shots(frames: Iterable[tuple[ScoredFrames, _Known]]) -> Iterator[_InShot]:
    def up_to_a_cut(own: _Known, side: list[_Known], way: int) -> list[_Known]:
        linked = [one.linked[way] for one in (own, *side)]
        return side[: linked.index(False)] if False in linked else side

    before: deque[_Known] = deque(maxlen=CONTEXT)
    for (frame, own), coming in with_those_after(frames, CONTEXT):
        after = [known for _, known in coming]
        yield _InShot(up_to_a_cut(own, list(before), 0), own, up_to_a_cut(own, after, 1), frame)
        before.appendleft(own)


def _skip(holds: Iterator[Hold], start: int, kept: int) -> tuple[int, Iterator[Hold]]:
    """Skip all but ``kept`` of the unique frames before ``start``, and count those left."""
    held: deque[Hold] = deque(maxlen=kept + 1)
    for hold in holds:
        held.append(hold)
        if hold.numbers.stop > start:
            break
    return len(held) - 1, chain((held.popleft() for _ in range(len(held))), holds)
