"""Things that go on beyond the range of frames in which they were marked.

People mark a frame or two short. The fill would then fetch the thing back from those frames, so
they are withheld from it there. They are not changed: the user has not asked for that.
"""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import takewhile
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage

from .._base.streams import copies, derived
from .._base.warning import warn
from .._io.frames import Frame
from .._io.marks import DamagedClip, grown
from .._vision.continuation import TELLING, frames_beyond
from .._vision.regions import Region, bounds
from .fields import DecodedFrames
from .job import Clip, Job

_REACH = 24  # frames beyond a range that are looked at
_CONTEXT = 32  # pixels


class Overrun(NamedTuple):
    """Damage that goes on beyond the range of frames in which it was marked."""

    frames: range  #: in which it goes on, from the range outwards
    box: Region
    mask: np.ndarray  #: over the box

    def describe(self) -> str:
        rows, columns = bounds(self.mask, 1, 0, self.mask.shape)
        place = f"{self.box[1].start + columns.start},{self.box[0].start + rows.start}"
        first, last = min(self.frames), max(self.frames)
        frames = f"frame {first}" if first == last else f"frames {first} to {last}"
        return f"what is marked at {place} goes on beyond its range, in {frames}"


class _Suspect(NamedTuple):
    """A part of the marks that lasts up to the end of a range."""

    frames: range  #: from inside the range outwards
    marked: int  #: how many of those are inside
    box: Region
    mask: np.ndarray  #: over the box


def withhold_overruns(job: Job, clip: Clip) -> Clip:
    """Hide from the fill whatever goes on beyond its marked range, and warn of it."""
    source = job.clip.source
    span = range(source.start, source.stop or sys.maxsize)
    ends = job.clip.ends_of_marks()
    if not (suspects := [one for end in ends for one in _suspects(end, span, job.clip.by_hand)]):
        return clip
    frames = clip.frames
    if job.is_stream:
        frames, ahead = copies(frames, 2)
        judge = _Judge(job.clip, suspects, (frame for frame, _ in ahead))
    else:
        judge = _Judge(job.clip, suspects, source)
        judge.read_past(max(max(suspect.frames) for suspect in suspects))
        if not judge.overruns:
            return clip
    job.announce(lambda: _warn_of(judge.overruns))
    frames = derived(partial(_withheld, job.clip, judge), frames)
    return replace(clip, frames=frames, surveys=())


class _Judge:
    """Reads the frames once, and judges each suspect when it has seen all that it spans."""

    def __init__(
        self, clip: DamagedClip, suspects: Sequence[_Suspect], frames: Iterable[Frame]
    ) -> None:
        self.overruns: list[Overrun] = []
        self._clip, self._frames, self._next = clip, iter(frames), clip.source.start
        self._waiting = [(suspect, dict[int, np.ndarray]()) for suspect in suspects]

    def read_past(self, number: int) -> None:
        """Read as far as is needed to know every overrun in the frame of this number."""
        begun = (suspect.frames for suspect, _ in self._waiting if min(suspect.frames) <= number)
        last = max([number, *map(max, begun)])
        while self._next <= last and (frame := next(self._frames, None)) is not None:
            for suspect, crops in self._waiting:
                if self._next in suspect.frames:
                    grey = frame.pixels[suspect.box].mean(-1, dtype=np.float32)
                    crops[self._next] = np.nan_to_num(grey / self._clip.white)
            self._next += 1
            self._judge_those_before(self._next)
        self._judge_those_before(last + 1)  # the clip may have ended first

    def _judge_those_before(self, stop: int) -> None:
        ready = [pair for pair in self._waiting if max(pair[0].frames) < stop]
        self._waiting = [pair for pair in self._waiting if max(pair[0].frames) >= stop]
        self.overruns += [found for pair in ready if (found := _judged(*pair)).frames]


def _withheld(
    clip: DamagedClip, judge: _Judge, frames: DecodedFrames
) -> Iterator[tuple[Frame, np.ndarray]]:
    for number, (frame, observed) in enumerate(frames, clip.source.start):
        if isinstance(frames, Iterator):  # a file has been judged already
            judge.read_past(number)
        if here := [overrun for overrun in judge.overruns if number in overrun.frames]:
            mask = np.zeros((*frame.size, 1), bool)
            for overrun in here:
                mask[overrun.box] |= overrun.mask[..., None]
            mask = grown(mask, clip.marks.grow)
            yield replace(frame, withheld=mask[..., 0] & observed.all(-1)), observed & ~mask
        else:
            yield frame, observed


def _warn_of(overruns: Sequence[Overrun]) -> None:
    for overrun in overruns:
        advice = "it stays there, and is not copied back; lengthen the range to remove it"
        warn(f"{overrun.describe()}: {advice}")


def _suspects(end: int, span: range, marked: Callable[[int], np.ndarray]) -> Iterator[_Suspect]:
    """Give each part of the marks that lasts up to this end, with the frames around the end."""
    for last, way in ((end - 1, 1), (end, -1)):
        if last not in span or last + way not in span:
            continue
        own, beyond = marked(last), marked(last + way)
        if not (own & ~beyond).any():
            continue
        earlier = [marked(n) for n in range(last - way, last - way * TELLING, -way) if n in span]
        labels, count = ndimage.label(own, np.ones((3, 3)))
        for part in (labels == label for label in range(1, count + 1)):
            box = bounds(part, 1, _CONTEXT, part.shape)
            near = ndimage.maximum_filter(part[box], _CONTEXT // 2)
            if not (beyond[box] & near).any():
                more = len(list(takewhile(np.any, (mask[box] & near for mask in earlier))))
                stop = min(max(last + way * (_REACH + 1), span.start - 1), span.stop)
                yield _Suspect(range(last - way * more, stop, way), more + 1, box, part[box])


def _judged(suspect: _Suspect, crops: dict[int, np.ndarray]) -> Overrun:
    frames, marked, box, mask = suspect
    numbers = [number for number in frames if number in crops]
    if len(numbers) <= marked or numbers[0] != frames[0]:
        return Overrun(range(0), box, mask)
    greys = torch.from_numpy(np.stack([crops[number] for number in numbers]))
    count = frames_beyond(greys, marked, torch.from_numpy(mask))
    return Overrun(frames[marked : marked + count], box, mask)
