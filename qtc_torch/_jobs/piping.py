"""The same stages on a pipe: all at once, on frames that are read once and then let go."""

import contextlib
import tempfile
import zlib
from collections import deque
from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np
import torch

from .._base import devices
from .._detection.damage import SPAN
from .._detection.detector import Detector
from .._detection.result import Detection
from .._detection.tally import Tally
from .._io.frames import Frame
from .._io.reading.pipes import check_whole
from .._pipeline.fields import Pictures, fields_of
from .._pipeline.stored_detections import numbered, on_any_device
from .._solving.lookahead import Replay, forked
from .._solving.plan import make_plan
from .._solving.streaming import StreamedFill
from .detection import detector_white_of, in_fields, of_frames, with_detection
from .filling import Restored, restored_frames
from .progress import Progress, Report
from .reading import check_something_is_asked, warn_of_undecodable
from .task import Task
from .writing import try_out, write_video

_ENDLESS = 10**9  # frames


def through_pipe(task: Task) -> Report:
    clip, outputs, fields = task.clip, task.outputs, fields_of(task.clip)
    check_something_is_asked(task, clip.first.dtype.kind == "f" or clip.uses_alpha)
    white, (height, width) = clip.source.white(), clip.first.size
    shape = _ENDLESS, -(-height // len(fields)), width
    plan = make_plan(shape, torch.from_numpy(clip.first.pixels).dtype, task.solver, task.limits)
    if outputs.video:
        outputs.video.check_length(None)
    if outputs.mask and outputs.mask.names:
        outputs.mask.check_length(None)
    try_out(task, white, None)

    frames: Iterable[tuple[Frame, np.ndarray]] = clip
    tally = task.detector and Tally(task.detector, clip.source.start)
    if task.detector and tally:
        frames = _searched(task, task.detector, tally, shape[1:])

    fill, shares = StreamedFill(task.solver, plan), _Shares()
    values = [
        fill.values(Pictures(copy, rows))
        if outputs.video
        else ((p, None) for p in Pictures(copy, rows))
        for copy, rows in zip(forked(frames, len(fields)), fields, strict=True)
    ]
    with tempfile.TemporaryFile() if outputs.mask else contextlib.nullcontext() as spool:
        restored = shares.counted(task, restored_frames(values, task.solver), spool)
        write_video(task, restored, None, white)
        deque(restored, 0)  # with only a mask to write, nothing has read them yet
        if outputs.mask and spool:
            masks = _unspooled(spool, shares.frames, (height, width))
            outputs.mask.write_mask(masks, shares.frames, outputs.properties)

    outputs.publish(clip)

    warn_of_undecodable(task)
    if tally:
        task.note(tally.summary)
        tally.warn()
    if not fill.converged:
        task.solver.warn_unconverged()
    if pipe := clip.source.properties.pipe:
        check_whole(pipe)
    written, missing = outputs.video.path if outputs.video else None, shares.total / shares.frames
    return Report(
        written, shares.frames, missing, fill.converged, None, tally.shares if tally else {}
    )


def refuse_what_needs_a_file(**flags: object) -> None:
    for name, value in flags.items():
        if value:
            raise ValueError(f"--{name.replace('_', '-')} needs files; a pipe is read only once")


def _searched(
    task: Task, detector: Detector, tally: Tally, size: tuple[int, int]
) -> Iterator[tuple[Frame, np.ndarray]]:
    clip, fields, start = task.clip, fields_of(task.clip), task.clip.source.start
    detector = in_fields(detector, len(fields))
    device = detector.device_within(size, task.limits.memory, task.ranks.device)
    white = detector_white_of(clip.source)
    frames, *copies = forked(clip, len(fields) + 1)
    # Should a GPU run out of memory, the CPU needs the frames that came before.
    history = SPAN if device.type in devices.GPU_TYPES else 0

    def of_field(copy: Iterator[tuple[Frame, np.ndarray]], rows: slice) -> Iterator[Detection]:
        replay = Replay(numbered(Pictures(copy, rows), start))
        found = on_any_device(detector, lambda _: replay, start, white, device)
        for done, detection in enumerate(found, 1):
            replay.release(done - history)
            yield detection

    detections = list(map(of_field, copies, fields))
    for (frame, observed), detection in zip(frames, of_frames(detections, clip), strict=True):
        yield with_detection(frame, observed, tally.add(detection), clip)


class _Shares:
    """How many frames have passed, and the sum of their missing shares."""

    def __init__(self) -> None:
        self.frames, self.total = 0, 0.0

    def counted(
        self, task: Task, frames: Iterable[Restored], spool: IO[bytes] | None
    ) -> Iterator[Restored]:
        """A mask's file may need its length first, so the masks wait in ``spool``, compressed."""
        for restored in frames:
            self.frames += 1
            self.total += np.count_nonzero(restored.missing) / restored.missing.size
            if spool:
                packed = zlib.compress(np.packbits(restored.missing).data, 1)
                spool.write(len(packed).to_bytes(4) + packed)
            task.callback(Progress("restoring", self.frames))
            yield restored


def _unspooled(spool: IO[bytes], count: int, size: tuple[int, int]) -> Iterator[np.ndarray]:
    spool.seek(0)
    for _ in range(count):
        packed = zlib.decompress(spool.read(int.from_bytes(spool.read(4))))
        bits = np.unpackbits(np.frombuffer(packed, np.uint8), count=size[0] * size[1])
        yield bits.view(bool).reshape(size)
