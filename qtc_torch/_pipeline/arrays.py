"""`clean`: the pipeline's source and sink for an array."""

import inspect
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from .._base.arrays import Array, Scale, like, mask_like
from .._base.settings import Finding, Sensitivity
from .._detection.detector import Detector
from .._detection.kinds import KINDS
from .._detection.result import Detection
from .._detection.tally import Tally
from .._io.boxes import Box, mask_of
from .._solving.completion import checked, complete
from .._solving.plan import Limits, make_plan
from .._solving.solver import Result, Solver
from .._vision.frame import MaskedFrame
from .detect import detect, white_of_array
from .run import run

_KEYWORDS = inspect.signature(complete).parameters  # any other setting is an option of the method


@dataclass(frozen=True)
class Cleaned(Result):
    """A `Result` that also says what was found."""

    observed: Any = field(repr=False)  #: ``(T, H, W)``, True where the pixel was kept
    found: Mapping[str, float]  #: the share of the pixels, by kind


def clean(
    video: Array,
    observed: Array | None = None,
    *,
    find: str | Iterable[str] = KINDS,
    sensitivity: Sensitivity = 1.0,
    polarity: str | None = None,
    max_size: int | None = None,
    protect: Sequence[Any] = (),
    overlays: Sequence[Any] = (),
    method: str = "qt-nonlocal",
    device: str | torch.device = "auto",
    **settings: Any,
) -> Cleaned:
    """Find the damage in a video, fill it, and change nothing else.

    Args:
        video, observed: as for `complete`. What is not ``observed`` adds to what is found.
        find: any of "dirt", "scratches", "dropouts", "impulses" and "dead-pixels".
        sensitivity: above 1 finds more, and below 1 is more careful. One number, or one for each
            kind that is named, as ``{"dirt": 1.5, "scratches": 0.5}``.
        polarity: "bright" or "dark" takes only damage of that tone.
        max_size: spots over so many pixels across stay, and lines over so many thick.
        protect: boxes, as for ``overlays``, in which nothing changes.
        overlays: loose boxes around text or logos, each ``(x, y, width, height)``, perhaps with
            a first frame and the frame after the last. Only the strokes inside are filled, and
            a translucent mark, or a dimmed band behind them, is undone.
        settings: the other keywords of `complete`.

    >>> film = np.full((5, 32, 32, 3), 120, np.uint8)
    >>> film[2, 10:13, 20:23] = 250
    >>> result = clean(film)
    >>> int(result.video.max()), result.observed.all(axis=(1, 2)).tolist()
    (120, [True, True, False, True, True])
    """
    detector = Detector.of(
        Finding(
            find=find,
            sensitivity=sensitivity,
            polarity=polarity,
            max_size=max_size,
            overlays=overlays,
        )
    )
    read = partial(
        _ArrayClip.read, video, observed, Box.all_of(protect, "protect"), method, device, settings
    )
    return run(read, detector, partial(_cleaned, video))


@dataclass(frozen=True)
class _ArrayClip:
    frames: Tensor
    observed: Tensor
    protect: Sequence[Box]
    scale: Scale
    solver: Solver
    budget: int | None
    settings: Mapping[str, Any]  #: for `complete`
    detections: Sequence[Detection] = ()
    shares: Mapping[str, float] = field(default_factory=dict)
    result: Result = field(default=Result(None, True, ()))

    @classmethod
    def read(
        cls,
        video: Array,
        observed: Array | None,
        protect: Sequence[Box],
        method: str,
        device: str | torch.device,
        settings: Mapping[str, Any],
    ) -> Self:
        changes = {name: value for name, value in settings.items() if name not in _KEYWORDS}
        solver = Solver.of(method, device, settings.get("options"), settings.get("preset"), changes)
        limits = Limits.of(*map(settings.get, ("max_memory", "tile", "window")))
        frames, mask, scale = checked(video, observed, mask_is_optional=True)
        if limits.memory:  # refuse a small budget before the work
            make_plan(frames.shape, frames.dtype, solver, limits)
        for box in protect:
            box.check_inside(*frames.shape[1:3])
            part = slice(box.start, box.stop), *box.region
            mask = mask.clone()
            mask[part] |= frames[part].isfinite().all(-1, keepdim=True).to(mask.device)
        return cls(frames, mask, protect, scale, solver, limits.memory, settings)

    def detect(self, detector: Detector) -> Self:
        clip, tally = list(map(MaskedFrame, self.frames, self.observed, count())), Tally(detector)
        for box in detector.overlays:
            box.check_inside(*clip[0].size)
        white = white_of_array(self.scale, self.frames.dtype)
        device = detector.device_within(clip[0].size, self.budget, self.solver.device)
        found = detect(detector, lambda n: clip[n:], 0, white, device)
        detections = list(map(tally.add, map(self._unless_protected, found, count())))
        tally.warn(stacklevel=5)
        return replace(self, detections=detections, shares=tally.shares)

    def inpaint(self) -> Self:
        frames, solver = self.frames, self.solver
        if any(detection.veils for detection in self.detections):
            pairs = zip(frames, self.detections, strict=True)
            frames = torch.stack([_unveiled(*pair, self.scale.white) for pair in pairs])
        observed = self.observed_without([detection.missing for detection in self.detections])
        result = complete(frames, observed, solver.method.name, solver.device, **self.settings)
        for box in self.protect if solver.changes_observed else ():
            part = slice(box.start, box.stop), *box.region
            result.video[part] = frames[part].where(
                observed[part].to(frames.device), result.video[part]
            )
            if result.outliers is not None:
                result.outliers[part] = False
        return replace(self, result=result)

    def _unless_protected(self, detection: Detection, number: int) -> Detection:
        boxes = [box for box in self.protect if box.holds(number)]
        labels = detection.labels
        return (
            detection._replace(labels=labels * ~mask_of(boxes, labels.shape))
            if boxes
            else detection
        )

    def observed_without(self, masks: list[np.ndarray]) -> Tensor:
        return (
            self.observed & ~torch.from_numpy(np.stack(masks)).to(self.observed.device)[..., None]
        )


def _cleaned(video: Array, clip: _ArrayClip) -> Cleaned:
    """In the type and shape of the ``video`` that came in."""
    kept = clip.observed_without([detection.labels > 0 for detection in clip.detections])
    kept, result, outliers = kept.all(-1), clip.result, clip.result.outliers
    if outliers is not None:
        kept, outliers = kept & ~outliers, mask_like(outliers, video)
    return Cleaned(
        like(result.video, video),
        result.converged,
        result.history,
        mask_like(kept, video),
        clip.shares,
        noise=result.noise,
        outliers=outliers,
    )


def _unveiled(frame: Tensor, detection: Detection, white: float) -> Tensor:
    wide = frame.float() if frame.dtype == torch.bfloat16 else frame  # NumPy has no such type
    return torch.from_numpy(detection.unveiled(wide.cpu().numpy(), white)).to(frame)
