"""How many of the observed pixels a job found wrong and replaced."""

from collections.abc import Iterable, Iterator

import numpy as np

from ..inpaint import Restored
from ..job import Job


class OutlierCount:
    """Counts the frames as they pass."""

    def __init__(self) -> None:
        self.observed = self.replaced = 0

    def counted(self, frames: Iterable[Restored]) -> Iterator[Restored]:
        for frame in frames:
            if frame.outliers is not None:
                self.observed += frame.missing.size - int(np.count_nonzero(frame.missing))
                self.replaced += int(np.count_nonzero(frame.outliers))
            yield frame

    def told(self, job: Job) -> float | None:
        """Say it to the user, and give the share; None if outliers were not sought."""
        if not self.observed:
            return None
        share = self.replaced / self.observed
        job.note(f"replaced {self.replaced} outliers, {100 * share:.3g}% of the observed pixels")
        return share
