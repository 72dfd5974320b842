"""The inpainting stage: having the store solve each field, and putting the values back."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from .._base.arrays import put_missing_values
from .._base.parallel import Workers, usable_cores
from .._base.streams import Repeatable, derived
from .._detection.tally import Tally
from .._io.frames import Frame
from .._io.pixels import woven
from .._solving.pieces import Filled
from .._solving.solver import Solver
from .._vision.noise import describe_noise
from .._vision.regions import bounds
from .fields import DecodedFrames, FieldFrame, FieldFrames, missing_pixels
from .job import Clip, Fill, Job, Store
from .leftovers import Leftovers

_MOST_REPAINTED = 4  # frames at once; no encoder takes them faster


class Restored(NamedTuple):
    before: Frame
    missing: np.ndarray  #: ``(H, W)``
    after: Frame
    missing_share: float  #: of its values, whose channels may be missing apart
    invented: np.ndarray | None = None  #: those of the missing pixels that no frame showed
    outliers: np.ndarray | None = None  #: the observed pixels that were replaced, if sought

    @property
    def damaged(self) -> np.ndarray:
        """The pixels that were missing, or found wrong."""
        return self.missing if self.outliers is None else self.missing | self.outliers


def inpaint(
    job: Job, store: Store, clip: Clip, fills_pixels: bool
) -> tuple[Clip, Iterable[Restored]]:
    """Give the frames with what is missing filled, or as they are if no pixels are wanted."""
    values: list[Iterable[Filled[FieldFrame]]]
    if fills_pixels:
        fills = store.fills(clip)
        clip = replace(clip, fills=fills)
        values = [fill.values() if job.is_stream else Repeatable(fill.values) for fill in fills]
        job.announce(partial(_tell_noise, job, fills[0]))  # the first field speaks for both
    else:
        values = [derived(partial(_unfilled, field), field.clip) for field in clip.fields()]
    restored = derived(partial(_put_back, job), *values)
    if fills_pixels and job.announces and (tally := clip.tally) and tally.detector.overlays:
        leftovers = Leftovers(tally.detector.overlays, job.clip.white)
        restored = derived(partial(_checked, leftovers, tally, job.clip.source.start), restored)
    return clip, restored


def _checked(
    leftovers: Leftovers, tally: Tally, first: int, frames: Iterable[Restored]
) -> Iterator[Restored]:
    for number, frame in enumerate(frames, first):
        leftovers.add(number, frame.after)
        yield frame
    leftovers.warn(tally.empty_boxes)


def _tell_noise(job: Job, fill: Fill) -> None:
    if fill.noise:
        job.note(describe_noise(fill.noise))


def _unfilled(field: FieldFrames, frames: DecodedFrames) -> Iterator[Filled[FieldFrame]]:
    return map(Filled, replace(field, clip=frames))


def _put_back(job: Job, *fields: Iterable[Filled[FieldFrame]]) -> Iterator[Restored]:
    """Put the solver's values into the decoded frames, and touch no other sample."""
    solver, clip = job.solver, job.clip
    frames = (
        (parts, clip.protected(number) if solver.changes_observed else None)
        for number, parts in enumerate(zip(*fields, strict=True), clip.source.start)
    )
    # A pipe's frames must not wait for later ones, and a budget has no room for more of them.
    in_turn = job.is_stream or job.limits.memory
    count = 1 if in_turn else min(usable_cores(torch.device("cpu")), _MOST_REPAINTED)
    with closing(Workers(count)) as workers:
        yield from workers.map(lambda frame: _restore(solver, *frame), frames)


def _restore(
    solver: Solver, parts: Sequence[Filled[FieldFrame]], protected: np.ndarray | None
) -> Restored:
    """Put the values of one frame's fields into it."""
    first = parts[0].frame
    frame, missing = first.decoded, missing_pixels(first.mask)
    count = first.mask.size - np.count_nonzero(first.mask)
    if frame.withheld is not None:
        missing &= ~frame.withheld
        count -= np.count_nonzero(frame.withheld) * first.mask.shape[-1]
    unchanged = Restored(frame, missing, frame, float(count / first.mask.size))
    if all(part.values is None for part in parts):
        return unchanged
    replaced, denoised, outliers = missing, np.zeros_like(missing), None
    if solver.changes_observed:
        may_change = np.ones_like(missing)
        for stays in (protected, frame.withheld):
            may_change &= True if stays is None else ~stays
        if found := [part.outliers for part in parts if part.outliers is not None]:
            outliers = woven(found) & may_change
            replaced = missing | outliers
        if solver.denoises or outliers is None:
            denoised = may_change & ~replaced
    if not (written := replaced | denoised).any():
        return unchanged._replace(outliers=outliers)
    pixels = np.array(first.rgb_near(bounds(written, 1, 0, written.shape)), order="C")
    invented = np.zeros_like(missing) if any(p.invented is not None for p in parts) else None
    for field, values, unseen, _ in parts:
        if values is not None:
            kept = field.kept(solver.changes_observed)
            put_missing_values(torch.from_numpy(pixels[field.rows]), kept, values)
        if invented is not None and unseen is not None:
            invented[field.rows] = unseen & missing[field.rows]
    after = frame.corrected(first.rgb, pixels, denoised) if denoised.any() else frame
    after = after.restored(pixels, replaced) if replaced.any() else after
    return unchanged._replace(after=after, invented=invented, outliers=outliers)
