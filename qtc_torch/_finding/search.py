"""What to look for, and looking for all of it in one stretch of one shot."""

import math
import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._io.boxes import Box
from .._io.marks_file import Drawing
from .._vision.filters import pooled
from .._vision.morphology import any_in_cells, anywhere, dilated, true_counts
from .dead_pixels import find_dead_pixels
from .dirt import find_dirt, suspects
from .dropouts import find_dropouts
from .evidence import gather
from .impulses import find_impulses, lone_surprises
from .overlays import find_overlay
from .repeats import first_showings
from .scratches import find_scratches

KINDS = ("dirt", "scratches", "dropouts", "impulses", "dead-pixels")
LABELS = (*KINDS, "overlays")  #: a found pixel holds its kind's place here, counted from 1

_SMALLEST = 16  # pixels a side
_ROUGH_SENSITIVITY, _ROUGH_SIDE = 0.67, 360  # tuned


@dataclass(frozen=True)
class Search:
    kinds: tuple[str, ...]
    sensitivity: float
    overlays: tuple[Box, ...]

    @classmethod
    def of(
        cls, find: str | Iterable[str] | None, sensitivity: float, overlays: Sequence[Any]
    ) -> "Search":
        """Check what a user asked for."""
        if isinstance(find, str):
            find = find.replace(",", " ").split()
        names = {
            str(name).strip().lower().replace("_", "-")
            for name in (KINDS if find is None else find)
        }
        if unknown := sorted(names - {*KINDS, "all", "none"}):
            raise ValueError(f"cannot find {unknown[0]!r}; the kinds are {', '.join(KINDS)}")
        if not isinstance(sensitivity, numbers.Real) or not 0 < float(sensitivity) < math.inf:
            raise ValueError(f"sensitivity must be a number above 0, got {sensitivity!r}")
        kinds = tuple(kind for kind in KINDS if names & {kind, "all"})
        return cls(kinds, float(sensitivity), Box.all_of(overlays, "overlays"))

    @classmethod
    def with_marks(
        cls,
        drawing: Drawing | None,
        find: str | Iterable[str] | None,
        sensitivity: float | None,
        overlays: Sequence[Any],
    ) -> "Search":
        """What is None comes from the marks file, if it says."""
        if drawing:
            find = drawing.find if find is None else find
            sensitivity = drawing.sensitivity if sensitivity is None else sensitivity
            overlays = (*Box.all_of(overlays, "overlays"), *drawing.overlays)
        return cls.of(find, 1.0 if sensitivity is None else sensitivity, overlays)

    def labels(self, frames: Tensor, known: Tensor, first: int) -> Tensor:
        """``(T, 1, H, W)`` of `LABELS` for ``(T, 3, H, W)`` in 8-bit levels, from frame ``first``.

        What is not ``known`` has been marked by hand already, and is no evidence.
        """
        labels = torch.zeros_like(known, dtype=torch.uint8)
        for box in self.overlays:
            start = max(box.start - first, 0)
            span = slice(start, None if box.stop is None else max(box.stop - first, 0))
            if len(frames[span]):
                _mark(labels[span], find_overlay(frames[span], box, self.sensitivity), "overlays")
        if self.kinds and min(frames.shape[-2:]) >= _SMALLEST and anywhere(known):
            originals, shown = _pictures(frames, known)
            if len(originals) == len(frames):
                self._find(frames, known, labels)
            else:
                once, again = (torch.from_numpy(x).to(frames.device) for x in (originals, shown))
                found = labels.index_select(0, once)
                self._find(frames.index_select(0, once), known.index_select(0, once), found)
                labels = torch.where(labels > 0, labels, found.index_select(0, again))
        return labels.mul_(known)

    def _find(self, frames: Tensor, known: Tensor, labels: Tensor) -> None:
        """Each kind in turn, with those before it out of the evidence."""
        sensitivity = self.sensitivity
        trusted = known & (labels == 0)
        impulses = find_impulses(frames, sensitivity) if "impulses" in self.kinds else None
        if impulses:
            _mark(labels, impulses[0], "impulses")
            frames = impulses[1]
        guessed = labels > 0
        if "dead-pixels" in self.kinds:
            dead = find_dead_pixels(frames, sensitivity)
            _mark(labels, dead, "dead-pixels")
            trusted &= ~dead
        if "scratches" in self.kinds:
            scratches = find_scratches(frames, trusted, sensitivity)
            _mark(labels, scratches, "scratches")
            trusted &= ~scratches
        if len(frames) < 3 or not (impulses or {"dirt", "dropouts"} & set(self.kinds)):
            return
        evidence = gather(frames, trusted & ~_worst_dirt(frames, trusted)).only(trusted & ~guessed)
        unrest = evidence.unrest()
        if impulses:  # those in fine detail, where only other frames can tell
            _mark(labels, lone_surprises(evidence, unrest, sensitivity), "impulses")
        if "dropouts" in self.kinds:
            _mark(labels, find_dropouts(frames, evidence, unrest, sensitivity), "dropouts")
        if "dirt" in self.kinds:
            _mark(
                labels,
                find_dirt(frames, evidence, unrest, ~known | (labels > 0), sensitivity),
                "dirt",
            )


def _pictures(frames: Tensor, known: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """The frames that are neither repeats nor lost; and for every frame, its place among those."""
    seen = np.flatnonzero(true_counts(known).cpu().numpy())
    grey = frames.mean(1, keepdim=True).index_select(0, torch.from_numpy(seen).to(frames.device))
    originals = seen[np.unique(first_showings(grey))]
    places = np.searchsorted(originals, np.arange(len(frames)), "right") - 1
    return originals, places.clip(0)


def _worst_dirt(frames: Tensor, trusted: Tensor) -> Tensor:
    """A rough first look, which keeps that dirt from pulling the motion of the second."""
    height, width = frames.shape[-2:]
    side = max(min(height, width) // _ROUGH_SIDE, 1)
    evidence = gather(pooled(frames, side), ~any_in_cells(~trusted, side), rough=True)
    cells = dilated(suspects(evidence, evidence.unrest(), _ROUGH_SENSITIVITY)[0], 1)
    return cells.repeat_interleave(side, -2).repeat_interleave(side, -1)[..., :height, :width]


def _mark(labels: Tensor, found: Tensor, kind: str) -> None:
    labels.masked_fill_(found & (labels == 0), LABELS.index(kind) + 1)
