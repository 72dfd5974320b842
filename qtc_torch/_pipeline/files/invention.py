"""How much of the fill no frame showed, and where."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy import ndimage

from ..inpaint import Restored
from ..job import Job

_GAP = 16  # pixels that part two places
_MOST_NAMED = 4  # places that the summary lists


class Invention:
    """Counts the frames as they pass."""

    def __init__(self, first: int) -> None:
        self.filled = self.invented = 0
        self._next = first
        self._spans: np.ndarray | None = None  #: ``(2, H, W)``: each pixel's first and last frame

    def counted(self, frames: Iterable[Restored]) -> Iterator[Restored]:
        return map(self.add, frames)

    def add(self, frame: Restored) -> Restored:
        self.filled += int(np.count_nonzero(frame.missing))
        if frame.invented is not None and (count := np.count_nonzero(frame.invented)):
            self.invented += int(count)
            if self._spans is None:
                self._spans = np.full((2, *frame.missing.shape), -1, np.int32)
            self._spans[0, frame.invented & (self._spans[0] < 0)] = self._next
            self._spans[1, frame.invented] = self._next
        self._next += 1
        return frame

    @property
    def share(self) -> float:
        return self.invented / max(self.filled, 1)

    def places(self) -> list[str]:
        """List the invented places as ``--rect`` takes them, the largest first."""
        if self._spans is None:
            return []
        ever = self._spans[0] >= 0
        labels = ndimage.label(ndimage.maximum_filter(ever, _GAP))[0] * ever
        found = []
        for label, (rows, columns) in enumerate(ndimage.find_objects(labels), 1):
            firsts, lasts = self._spans[:, rows, columns][:, labels[rows, columns] == label]
            width, height = columns.stop - columns.start, rows.stop - rows.start
            box = f"{columns.start},{rows.start},{width},{height}"
            found.append((len(firsts), f"{box}@{firsts.min()}:{lasts.max() + 1}"))
        return [place for _, place in sorted(found, reverse=True)]

    def told(self, job: Job) -> float | None:
        """Say it to the user, and give the share; None if it is not known."""
        if not (self.filled and job.solver.tells_what_it_invents):
            return None
        if places := self.places():
            more = f" and {len(places) - _MOST_NAMED} more" * (len(places) > _MOST_NAMED)
            job.note(
                f"invented {100 * self.share:.3g}% of the filled pixels, which no frame showed: "
                f"{' '.join(places[:_MOST_NAMED])}{more}"
            )
        return self.share
