"""`clean`: find the damage in an array, and fill it."""

import inspect
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._base.arrays import Array, like
from .._detection.detector import Detector
from .._detection.kinds import KINDS
from .._detection.result import Detection
from .._detection.tally import Tally
from .._solving.completion import checked, complete
from .._solving.in_memory import Frame
from .._solving.plan import Limits, make_plan
from .._solving.solver import Result, Solver
from .._solving.stores import MemoryStore
from .stored_detections import StoredDetections, chunks_of, detector_white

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
    sensitivity: float = 1.0,
    overlays: Sequence[Any] = (),
    method: str = "qt-nonlocal",
    device: str | torch.device = "auto",
    **settings: Any,
) -> Cleaned:
    """Find the damage in a video, fill it, and change nothing else.

    Args:
        video, observed: as for `complete`. What is not ``observed`` adds to what is found.
        find: any of "dirt", "scratches", "dropouts", "impulses" and "dead-pixels".
        sensitivity: above 1 finds more, and below 1 is more careful.
        overlays: loose boxes around text or logos, each ``(x, y, width, height)``, perhaps with
            a first frame and the frame after the last. Only the strokes inside are filled, and
            a dimmed band behind them is undone.
        settings: the other keywords of `complete`.

    >>> film = np.full((5, 32, 32, 3), 120, np.uint8)
    >>> film[2, 10:13, 20:23] = 250
    >>> result = clean(film)
    >>> int(result.video.max()), result.observed.all(axis=(1, 2)).tolist()
    (120, [True, True, False, True, True])
    """
    detector = Detector.of(find, sensitivity, overlays)
    changes = {name: value for name, value in settings.items() if name not in _KEYWORDS}
    solver = Solver.of(method, device, settings.get("options"), settings.get("preset"), changes)
    limits = Limits.of(*map(settings.get, ("max_memory", "tile", "window")))
    frames, mask, scale = checked(video, observed, mask_is_optional=True)
    size = frames.shape[1], frames.shape[2]
    if limits.memory:  # refuse a small budget now, and not after the search
        make_plan(frames.shape, frames.dtype, solver, limits)
    for box in detector.overlays:
        box.check_inside(*size)

    clip, tally = list(map(Frame, frames, mask)), Tally(detector)
    detections = StoredDetections(size, chunks_of(len(clip)), MemoryStore())
    white = detector_white(scale, frames.dtype)
    device = detector.device_within(size, limits.memory, solver.device)
    detections.find(lambda start: clip[start:], detections.unfinished(), detector, white, device)
    found = list(map(tally.add, detections))
    tally.warn()

    def without(planes: list[np.ndarray]) -> Tensor:
        return mask & ~torch.from_numpy(np.stack(planes)).to(mask.device)[..., None]

    if any(detection.bands for detection in found):
        frames = torch.stack(
            [_undimmed(*pair, scale.white) for pair in zip(frames, found, strict=True)]
        )
    result = complete(
        frames, without([f.missing for f in found]), method, solver.device, **settings
    )
    whole = without([f.labels > 0 for f in found]).all(-1).reshape(video.shape[:-1])
    kept = whole.to(video.device) if isinstance(video, Tensor) else whole.numpy()
    return Cleaned(like(result.video, video), result.converged, result.history, kept, tally.shares)


def _undimmed(frame: Tensor, detection: Detection, white: float) -> Tensor:
    wide = frame.float() if frame.dtype == torch.bfloat16 else frame  # NumPy has no such type
    return torch.from_numpy(detection.undimmed(wide.cpu().numpy(), white)).to(frame)
