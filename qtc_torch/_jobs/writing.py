"""Writing the video, which the first rank does alone."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from .._base.background import consumed_beside
from .._io.frames import Frame
from .._io.sequences import Pattern
from .._pipeline.inpaint import Restored
from .task import Task


def try_out(task: Task, white: float, count: int | None) -> None:
    """So that an output's faults and losses show before the work."""
    first = _finished(task, task.clip.first, np.zeros(task.clip.first.size, bool))
    if first.dtype.kind == "f":
        first = replace(first, rgb=np.nan_to_num(first.pixels, posinf=0, neginf=0))
    if not (video := task.outputs.video):
        return
    video.try_out(first, task.outputs.properties, white)
    names, source = video.names, task.clip.source
    if names and not names.own:
        if len(source.reader.files) > 1 and not Pattern.of(video.path):
            task.note("frames are written as 000000.png and on; --keep-names keeps their own")
        if number := names.first_number(count):
            task.note(
                f"{video.path} has frames already, so these take their own place from {number}"
            )


def write_video(task: Task, frames: Iterable[Restored], count: int | None, white: float) -> None:
    """In a thread of its own. A pipe's ``count`` is not known."""
    if target := task.outputs.video:
        encode = partial(target.write, count=count, properties=task.outputs.properties, white=white)
        consumed_beside(encode, (_finished(task, one.after, one.missing) for one in frames))


def _finished(task: Task, frame: Frame, missing: np.ndarray) -> Frame:
    """Where transparency was the damage, what has been filled is to be seen."""
    if not task.clip.uses_alpha or frame.alpha is None:
        return frame
    opaque = frame.opaque_at(missing, task.clip.white)
    return replace(frame, opacity=None) if task.outputs.properties.array else opaque
