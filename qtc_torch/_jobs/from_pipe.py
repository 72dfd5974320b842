"""The pipeline's source and sink for a pipe: all stages at once, on frames that are read once."""

import contextlib
import tempfile
import zlib
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import IO, Self

import numpy as np
import torch

from .._base import devices
from .._base.streams import Replay, forked
from .._detection.damage import SPAN
from .._detection.detector import Detector
from .._detection.result import Detection
from .._detection.tally import Tally
from .._io.reading.pipes import check_whole
from .._pipeline.detect import detect, numbered
from .._pipeline.fields import DecodedFrames, FileFrames, fields_of
from .._pipeline.file_detections import in_fields, of_frames, white_of_source, with_detection
from .._pipeline.inpaint import Filled, Restored, StreamedFill, restored_frames
from .._solving.plan import make_plan
from .._vision.noise import describe_noise
from .invention import Invention
from .outliers import OutlierCount
from .progress import Progress, Report
from .reading import check_something_is_asked, warn_of_undecodable
from .task import Task
from .writing import try_out, write_video

_ENDLESS = 10**9  # frames


@dataclass(frozen=True)
class PipeClip:
    task: Task
    frames: DecodedFrames
    white: float
    fill: StreamedFill
    tally: Tally | None = None
    restored: Iterable[Restored] = ()

    @classmethod
    def read(cls, task: Task) -> Self:
        clip, outputs = task.clip, task.outputs
        check_something_is_asked(task, clip.first.dtype.kind == "f" or clip.uses_alpha)
        white, dtype = clip.source.white(), torch.from_numpy(clip.first.pixels).dtype
        plan = make_plan((_ENDLESS, *_size_of_a_field(task)), dtype, task.solver, task.limits)
        if outputs.video:
            outputs.video.check_length(None)
        if outputs.mask and outputs.mask.names:
            outputs.mask.check_length(None)
        try_out(task, white, None)
        return cls(task, clip, white, StreamedFill(task.solver, plan))

    def detect(self, detector: Detector) -> Self:
        task, clip, fields = self.task, self.task.clip, fields_of(self.task.clip)
        start, white = clip.source.start, white_of_source(clip.source)
        tally, detector = Tally(detector, start), in_fields(detector, len(fields))
        device = detector.device_within(
            _size_of_a_field(task), task.limits.memory, task.ranks.device
        )
        # Should a GPU run out of memory, the CPU needs the frames that came before.
        history = SPAN if device.type in devices.GPU_TYPES else 0

        def in_field(copy: DecodedFrames, rows: slice) -> Iterator[Detection]:
            replay = Replay(numbered(FileFrames(copy, rows), start))
            stream = detect(detector, lambda _: replay, start, white, device)
            for done, detection in enumerate(stream, 1):
                replay.release(done - history)
                yield detection

        frames, *copies = forked(self.frames, len(fields) + 1)
        pairs = zip(frames, of_frames(list(map(in_field, copies, fields)), clip), strict=True)
        marked = (
            with_detection(*frame, tally.add(detection), clip, number)
            for number, (frame, detection) in enumerate(pairs, start)
        )
        return replace(self, frames=marked, tally=tally)

    def inpaint(self) -> Self:
        fields, wanted = fields_of(self.task.clip), self.task.outputs.video
        values = [
            self.fill.values(field) if wanted else map(Filled, field)
            for field in map(FileFrames, forked(self.frames, len(fields)), fields)
        ]
        return replace(self, restored=restored_frames(values, self.task.solver, self.task.clip))


def write_stream(clip: PipeClip) -> Report:
    task, outputs, tally, shares = clip.task, clip.task.outputs, clip.tally, _Shares()
    invention, outliers = Invention(task.clip.source.start), OutlierCount()
    with tempfile.TemporaryFile() if outputs.mask else contextlib.nullcontext() as spool:
        restored = shares.counted(task, outliers.counted(invention.counted(clip.restored)), spool)
        write_video(task, restored, None, clip.white)
        deque(restored, 0)  # with only a mask to write, nothing has read them yet
        if outputs.mask and spool:
            masks = _unspooled(spool, shares.frames, task.clip.first.size)
            outputs.mask.write_mask(masks, shares.frames, outputs.properties)
    outputs.publish(task.clip)

    warn_of_undecodable(task)
    if tally:
        task.note(tally.summary(task.clip.concealed))
        tally.warn()
    if noise := tuple(clip.fill.noise):
        task.note(describe_noise(noise))
    if not clip.fill.converged:
        task.solver.warn_unconverged()
    if pipe := task.clip.source.properties.pipe:
        check_whole(pipe)
    written, missing = outputs.video.path if outputs.video else None, shares.total / shares.frames
    found = tally.shares if tally else {}
    return Report(
        written,
        shares.frames,
        missing,
        clip.fill.converged,
        None,
        found,
        noise,
        invention.told(task),
        outliers.told(task),
    )


def _size_of_a_field(task: Task) -> tuple[int, int]:
    height, width = task.clip.first.size
    return -(-height // len(fields_of(task.clip))), width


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
                packed = zlib.compress(np.packbits(restored.damaged).data, 1)
                spool.write(len(packed).to_bytes(4) + packed)
            task.callback(Progress("restoring", self.frames))
            yield restored


def _unspooled(spool: IO[bytes], count: int, size: tuple[int, int]) -> Iterator[np.ndarray]:
    spool.seek(0)
    for _ in range(count):
        packed = zlib.decompress(spool.read(int.from_bytes(spool.read(4))))
        bits = np.unpackbits(np.frombuffer(packed, np.uint8), count=size[0] * size[1])
        yield bits.view(bool).reshape(size)
