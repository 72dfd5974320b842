"""Taking each wide, persistent hole through its whole shot, before the windows do the rest.

The shot's crops and their motion wait in the store between the sweeps, so memory holds one chunk
of frames however long the shot is.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.arrays import missing_values, put_missing_values
from .._base.memory import unless_out_of_memory
from .._base.precision import full_precision
from .._vision.holes import Zone, find_zones
from ..methods._base import Problem
from .frame import MaskedFrame
from .lookahead import Lookahead
from .plan import Plan
from .probe import Probe
from .solver import Solver
from .spans import overlapping
from .stores import Store

# A longer shot is split, as a stopped job loses its unfinished hole and ranks share whole ones.
_LONGEST_REACH = 1500


class _Hole(NamedTuple):
    zone: Zone
    chunks: list[list[int]]  #: the frames that are solved together; lost ones are left out


class PersistentHoles:
    def __init__(
        self, probe: Probe, solver: Solver, plan: Plan, store: Store, wanted: bool = True
    ) -> None:
        self.probe, self.solver, self.store = probe, solver, store
        self.holes: list[_Hole] = []
        shots = probe.cuts.shots() if wanted and solver.method.shot_fills else []
        for span in (
            s for shot in shots for s in overlapping(shot.start, shot.stop, _LONGEST_REACH, 0)
        ):
            seen = [index for index in span if probe.cuts.seen[index]]
            for zone in find_zones([probe.wide[index] for index in seen], probe.shape[1:]):
                # As many frames as take the memory of a planned tile. If that is not even
                # two, the windows fill this hole tile by tile.
                length = min(plan.window * plan.tile**2 // zone.inside.size, plan.window)
                if length >= min(2, len(seen)):
                    chunks = [seen[i : i + length] for i in range(0, len(seen), length)]
                    self.holes.append(_Hole(zone, chunks))

    def unfinished(self) -> list[int]:
        return [
            number
            for number, hole in enumerate(self.holes)
            if not all(self.store.has(_name(number, place)) for place in range(len(hole.chunks)))
        ]

    def fill(
        self,
        clip: Iterable[MaskedFrame],
        numbers: list[int],
        advance: Callable[[float], object] = lambda frames: None,
    ) -> None:
        stream = Lookahead(clip)
        # The holes of one shot are cropped in one reading of it.
        for _, group in groupby(numbers, lambda number: self.holes[number].chunks[0][0]):
            together = list(group)
            self._store_crops(stream, together, advance)
            for number in together:
                if not unless_out_of_memory(self._fill, number, advance):
                    self._leave_to_windows(number)

    def lay_over(self, frames: range, video: Tensor, observed: Tensor) -> None:
        """Put the finished holes into a window, and mark their pixels as known."""
        for number, (zone, chunks) in enumerate(self.holes):
            for place, chunk in enumerate(chunks):
                if chunk[0] >= frames.stop or chunk[-1] < frames.start:
                    continue
                masks, *values = self.store.load(_name(number, place))
                for index, kept, part in zip(chunk, masks.to(video.device), values, strict=True):
                    if index in frames:
                        at = (index - frames.start, *zone.box)
                        put_missing_values(video[at], kept, part)
                        observed[at] |= ~kept

    def unseen(self, frames: range) -> Iterator[tuple[tuple[Any, ...], Tensor]]:
        """Places in that window, each with its pixels that no frame showed."""
        for number, (zone, chunks) in enumerate(self.holes):
            for place, chunk in enumerate(chunks):
                name = _name(number, place, "unseen")
                if chunk[0] < frames.stop and chunk[-1] >= frames.start and self.store.has(name):
                    for index, mask in zip(chunk, self.store.load(name)[0], strict=True):
                        if index in frames:
                            yield (index - frames.start, *zone.box), mask

    def _store_crops(
        self, stream: Lookahead[MaskedFrame], numbers: list[int], advance: Callable[[float], object]
    ) -> None:
        crops: dict[int, list[tuple[Tensor, Tensor]]] = {number: [] for number in numbers}
        places = dict.fromkeys(numbers, 0)
        seen = [index for chunk in self.holes[numbers[0]].chunks for index in chunk]
        for index in seen:
            stream.release(index)
            (frame,) = stream.read(range(index, index + 1))
            for number, held in crops.items():
                zone, chunks = self.holes[number]
                known = frame.observed[zone.box].all(-1, keepdim=True)
                held.append((frame.pixels_near(zone.box)[zone.box].clone(), known))
                if index == chunks[places[number]][-1]:
                    parts = [torch.stack(part) for part in zip(*held, strict=True)]
                    self.store.save(_name(number, places[number], "crops"), parts)
                    places[number] += 1
                    held.clear()
            advance(seen[0])

    def _fill(self, number: int, advance: Callable[[float], object]) -> bool:
        (zone, chunks), scale, device = self.holes[number], self.probe.scale, self.solver.device

        def problem(place: int) -> Problem:
            video, observed = self.store.load(_name(number, place, "crops"))
            return self.solver.problem(video, observed, scale)

        def keep(place: int, tensors: list[Tensor]) -> Callable[[], list[Tensor]]:
            name = _name(number, place, "sweep")
            self.store.save(name, tensors)
            advance(chunks[0][0])
            return lambda: [part.to(device) for part in self.store.load(name)]

        inside, fills = torch.from_numpy(zone.inside)[..., None], self.solver.method.shot_fills
        assert fills
        with full_precision(device):
            estimates = fills.through_shot(problem, len(chunks), self.solver.options, keep)
            for place, (estimate, unseen) in enumerate(estimates):
                video, observed = self.store.load(_name(number, place, "crops"))
                kept = observed | ~inside
                values = map(missing_values, scale.restored(estimate, video, kept), kept)
                self.store.save(_name(number, place, "unseen"), [unseen.cpu() & ~kept[..., 0]])
                self.store.save(_name(number, place), [kept, *values])
                for kind in ("crops", "sweep"):
                    self.store.discard(_name(number, place, kind))
                advance(chunks[place][-1] + 1)
        return True

    def _leave_to_windows(self, number: int) -> None:
        """Store the hole as filling nothing; the windows can take it in smaller tiles."""
        zone, chunks = self.holes[number]
        for place, chunk in enumerate(chunks):
            kept = torch.from_numpy(np.ones((len(chunk), *zone.inside.shape, 1), bool))
            nothing = torch.empty(0, dtype=self.probe.dtype, device="cpu")
            self.store.save(_name(number, place), [kept, *[nothing] * len(chunk)])


def _name(number: int, place: int, kind: str = "hole") -> str:
    return f"{kind}-{number:06d}-{place:04d}"
