"""How much was detected, by kind, and what it could not do."""

from collections.abc import Collection, Mapping

import numpy as np

from .._base.warning import warn
from .detector import Detector
from .kinds import LABELS, label_of
from .result import VEILED, Detection

_OVERLAY = label_of("overlays")  # the label of text and logos
_DEAD = label_of("dead-pixels")  # the label of dead pixels
_MOST_PLACES = 10_000  # dead pixels that are remembered
_MOST_NAMED = 12  # dead pixels that a message lists


class Tally:
    def __init__(self, detector: Detector, first: int = 0) -> None:
        """``first`` is the number of the first frame that will be added."""
        self.detector, self._next = detector, first
        self._counts, self._pixels = np.zeros(len(LABELS) + 1), 0
        self._unsearched, self._frames = 0, 0
        self.empty_boxes = list(detector.overlays)
        self._dead: dict[tuple[int, int], bool] = {}  #: whether any frame was sure of each

    def add(self, detection: Detection) -> Detection:
        labels = detection.labels
        counts = np.bincount(labels[labels > 0], minlength=len(self._counts))
        self._counts += counts
        if counts[_DEAD] and len(self._dead) < _MOST_PLACES:
            for y, x in np.argwhere(labels == _DEAD).tolist():
                self._dead[x, y] = self._dead.get((x, y), False) or detection.margins[y, x] > 0
        self.empty_boxes = [
            box
            for box in self.empty_boxes
            if not (box.holds(self._next) and np.isin(labels[box.region], (_OVERLAY, VEILED)).any())
        ]
        self._pixels += labels.size
        self._unsearched += not detection.searched
        self._frames += 1
        self._next += 1
        return detection

    @property
    def shares(self) -> dict[str, float]:
        """Of the pixels, for each kind that was sought."""
        counts = dict(zip(LABELS, self._counts[1:].tolist(), strict=True))
        counts["overlays"] += self._counts[VEILED]
        sought = (*self.detector.kinds, *["overlays"] * bool(self.detector.overlays))
        return {kind: float(counts[kind] / self._pixels) for kind in sought}

    def summary(self, concealed: Mapping[int, int]) -> str:
        """Say what was found. ``concealed`` counts the blocks that a DV deck flagged, by frame."""
        named = [f"{kind} {100 * share:.2g}%" for kind, share in self.shares.items() if share]
        parts = [f"found {', '.join(named)} of the pixels"] if named else []
        if self._dead:
            parts.append(f"dead pixels at {_listed(self._dead)}")
        if blocks := sum(concealed.values()):
            parts.append(f"the deck concealed {blocks} macroblocks in {len(concealed)} frames")
        return "; ".join(parts) or "found no damage"

    def warn(self, stacklevel: int = 2) -> None:
        if doubtful := [place for place, is_sure in self._dead.items() if not is_sure]:
            warn(
                "the scene is too still to tell a dead pixel from a fixed point of light, so look "
                f"at {_listed(doubtful)}; to keep them, leave dead-pixels out of --find",
                stacklevel=stacklevel,
            )
        if self._unsearched:
            warn(
                f"{self._unsearched} of {self._frames} frames could not be searched for dirt: that "
                "takes a shot of three pictures or more, 16 pixels a side",
                stacklevel=stacklevel,
            )
        for box in self.empty_boxes:
            warn(
                f"no lettering or logo was found in the box at {box.x},{box.y}; to fill all of "
                f"it, use --rect {box.x},{box.y},{box.width},{box.height}",
                stacklevel=stacklevel,
            )


def _listed(places: Collection[tuple[int, int]]) -> str:
    more = len(places) - _MOST_NAMED
    return " ".join(f"{x},{y}" for x, y in sorted(places)[:_MOST_NAMED]) + f" and {more} more" * (
        more > 0
    )
