"""Filling a stream whose length is not known, window by window as its frames arrive."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import TypeVar

from torch import Tensor

from .pieces import Pieces
from .plan import Plan
from .probe import probe
from .solver import Solver
from .spans import fade
from .stores import MemoryStore, Picture
from .windows import blended, overlap_of

P = TypeVar("P", bound=Picture)


class StreamedFill:
    def __init__(self, solver: Solver, plan: Plan) -> None:
        self.solver, self.plan, self.converged = solver, plan, True

    def values(self, clip: Iterable[P]) -> Iterator[tuple[P, Tensor | None]]:
        """Each picture with its missing values, as `Pieces.values` gives them for a file."""
        pictures, overlap = iter(clip), overlap_of(self.plan.window)
        rising = fade(range(1, overlap + 1), range(overlap + 1), overlap).tolist()
        shared: list[tuple[P, Tensor | None]] = []
        while fresh := list(islice(pictures, self.plan.window - len(shared))):
            window = [picture for picture, _ in shared] + fresh
            values = self._solved(window)
            for place, ((_, earlier), weight) in enumerate(zip(shared, rising, strict=False)):
                if earlier is not None and (later := values[place]) is not None:
                    values[place] = blended([earlier, later], [1 - weight, weight])
            pairs, done = list(zip(window, values, strict=True)), max(len(window) - overlap, 0)
            yield from pairs[:done]
            shared = pairs[done:]
        yield from shared

    def _solved(self, window: list[P]) -> list[Tensor | None]:
        if not self.solver.denoises and all(bool(picture.observed.all()) for picture in window):
            return [None] * len(window)
        learnt = probe((picture.thinned(), picture.observed) for picture in window)
        pieces = Pieces(learnt, self.solver, self.plan, MemoryStore())
        pieces.prepare(window)
        values = [values for _, values in pieces.values(window)]
        self.converged &= pieces.converged
        return values
