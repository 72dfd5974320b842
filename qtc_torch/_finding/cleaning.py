"""`clean`: find the damage in an array, and fill it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._base.arrays import Array, as_video
from .._base.memory import planning_memory
from .._solving.completion import checked, complete
from .._solving.in_memory import Frame
from .._solving.plan import Limits
from .._solving.solver import Result, Solver
from .._solving.stores import MemoryStore
from .._solving.survey import survey
from .findings import Findings, stretch_length
from .search import KINDS, LABELS, Search

_NOT_OPTIONS = (
    "options",
    "preset",
    "dtype",
    "callback",
    "progress",
    "max_memory",
    "tile",
    "window",
)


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
            a first frame and the frame after the last. Only the strokes inside are filled.
        settings: the other keywords of `complete`.

    >>> film = np.full((5, 32, 32, 3), 120, np.uint8)
    >>> film[2, 10:13, 20:23] = 250
    >>> result = clean(film)
    >>> int(result.video.max()), result.observed.all(axis=(1, 2)).tolist()
    (120, [True, True, False, True, True])
    """
    search = Search.of(find, sensitivity, overlays)
    changes = {name: value for name, value in settings.items() if name not in _NOT_OPTIONS}
    solver = Solver.of(method, device, settings.get("options"), settings.get("preset"), changes)
    limits = Limits.of(*map(settings.get, ("max_memory", "tile", "window")))
    shape = as_video(video).shape[:3]
    if observed is None and not as_video(video).is_floating_point():
        observed = np.ones(shape, bool)
    frames, mask, _ = checked(video, observed)
    for box in search.overlays:
        box.check_inside(*shape[1:])

    clip = list(map(Frame, frames, mask))
    found = survey(clip)
    length = stretch_length(found.shape, limits.memory or planning_memory(solver.device))
    findings = Findings(found, search, length, solver.device, MemoryStore())
    findings.find(clip, findings.unfinished())
    labels = np.stack(list(findings))

    mask = mask & torch.from_numpy(labels == 0).to(mask.device)[..., None]
    result = complete(video, mask, method, solver.device, **settings)
    whole = mask.all(-1).reshape(video.shape[:-1])
    kept = whole.to(video.device) if isinstance(video, Tensor) else whole.numpy()
    return Cleaned(
        result.video, result.converged, result.history, kept, shares_by_kind([labels], search)
    )


def shares_by_kind(labels: Iterable[np.ndarray], search: Search) -> dict[str, float]:
    counts, pixels = np.zeros(len(LABELS) + 1), 0
    for part in labels:
        counts += np.bincount(part[part > 0], minlength=len(counts))
        pixels += part.size
    sought = (*search.kinds, *["overlays"] * bool(search.overlays))
    return {kind: float(counts[LABELS.index(kind) + 1] / pixels) for kind in sought}
