"""Things that go on beyond the range of frames in which they were marked.

People mark a frame or two short. The fill would then fetch the thing back from those frames, so
they are withheld from it there. They are not changed: the user has not asked for that.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage

from .._io.frames import Frame
from .._io.marks import DamagedClip, grown
from .._vision.continuation import frames_beyond
from .._vision.regions import Region, bounds
from .fields import DecodedFrames

_MARKED = 3  # frames at a range's end that say what it covers; a briefer mark is for dirt
_REACH = 24  # frames beyond it that are looked at
_CONTEXT = 32  # pixels


class Overrun(NamedTuple):
    frames: range  #: in which it goes on, from the range outwards
    box: Region
    mask: np.ndarray  #: over the box

    def describe(self) -> str:
        rows, columns = bounds(self.mask, 1, 0, self.mask.shape)
        place = f"{self.box[1].start + columns.start},{self.box[0].start + rows.start}"
        first, last = min(self.frames), max(self.frames)
        frames = f"frame {first}" if first == last else f"frames {first} to {last}"
        return f"what is marked at {place} goes on beyond its range, in {frames}"


@dataclass(frozen=True)
class Withholding:
    """The same frames, with the overruns missing too."""

    frames: DecodedFrames
    clip: DamagedClip
    overruns: Sequence[Overrun]

    def __iter__(self) -> Iterator[tuple[Frame, np.ndarray]]:
        for number, (frame, observed) in enumerate(self.frames, self.clip.source.start):
            if here := [overrun for overrun in self.overruns if number in overrun.frames]:
                mask = np.zeros((*frame.size, 1), bool)
                for overrun in here:
                    mask[overrun.box] |= overrun.mask[..., None]
                mask = grown(mask, self.clip.marks.grow)
                yield replace(frame, withheld=mask[..., 0] & observed.all(-1)), observed & ~mask
            else:
                yield frame, observed


def overruns_in(clip: DamagedClip) -> list[Overrun]:
    """It reads the clip if any mark has a range, and so cannot be done for a pipe."""
    span = range(clip.source.start, clip.source.stop or sys.maxsize)
    waiting = [one for end in clip.ends_of_marks() for one in _suspects(end, span, clip.by_hand)]
    crops: dict[int, dict[int, np.ndarray]] = {place: {} for place in range(len(waiting))}
    found = []
    for number, frame in zip(span, clip.source, strict=False) if waiting else ():
        for place, held in list(crops.items()):
            suspect = waiting[place]
            if number in suspect.frames:
                held[number] = np.nan_to_num(
                    frame.pixels[suspect.box].mean(-1, dtype=np.float32) / clip.white
                )
            if number == max(suspect.frames[0], suspect.frames[-1]):
                found.append(_judged(suspect, crops.pop(place)))
        if not crops:
            break
    found += [_judged(waiting[place], held) for place, held in crops.items()]
    return [overrun for overrun in found if overrun.frames]


def _suspects(end: int, span: range, marked: Callable[[int], np.ndarray]) -> Iterator[Overrun]:
    """Each part of the marks that lasts up to this end, with the frames on both sides of it."""
    for last, way in ((end - 1, 1), (end, -1)):
        inside = range(last - way * (_MARKED - 1), last + way, way)
        if inside[0] not in span or last + way not in span:
            continue
        *earlier, own, beyond = map(marked, (*inside, last + way))
        if not (own & ~beyond).any() or not all(mask.any() for mask in earlier):
            continue
        labels, count = ndimage.label(own, np.ones((3, 3)))
        for part in (labels == label for label in range(1, count + 1)):
            box = bounds(part, 1, _CONTEXT, part.shape)
            near = ndimage.maximum_filter(part[box], _CONTEXT // 2)
            if all((mask[box] & near).any() for mask in earlier) and not (beyond[box] & near).any():
                stop = min(max(last + way * (_REACH + 1), span.start - 1), span.stop)
                yield Overrun(range(inside[0], stop, way), box, part[box])


def _judged(suspect: Overrun, crops: dict[int, np.ndarray]) -> Overrun:
    numbers = [number for number in suspect.frames if number in crops]
    if len(numbers) <= _MARKED or numbers[0] != suspect.frames[0]:
        return suspect._replace(frames=range(0))
    greys = torch.from_numpy(np.stack([crops[number] for number in numbers]))
    count = frames_beyond(greys, _MARKED, torch.from_numpy(suspect.mask))
    return suspect._replace(frames=suspect.frames[_MARKED : _MARKED + count])
