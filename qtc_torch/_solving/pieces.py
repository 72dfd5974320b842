"""Restoring a clip piece by piece, from memory or from a stream, in bounded memory.

The method's shot passes run first. Overlapping windows then do
the rest. Every finished piece goes to a `TensorStore`, and one that is there is not solved again.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._base.arrays import missing_values
from .._base.parallel import map_side_by_side
from .._base.stores import TensorStore
from .._base.streams import Lookahead
from .._vision.frame import MaskedFrame
from .._vision.probe import Probe
from ..methods._passes import Footage
from ..methods._plate import Plate
from .plan import Plan
from .remembering import Remembered
from .shot_passes import ShotPasses
from .solver import Callback, Record, Solver
from .tiles import choose_for_window, reach_of_tiles, solve_window
from .window_masks import WindowMasks
from .windows import blended, lay_out

F = TypeVar("F", bound=MaskedFrame)


class Filled(NamedTuple, Generic[F]):
    """One frame or field, and what the solver has made of it."""

    frame: F
    values: Tensor | None = None  #: of what it is missing
    invented: np.ndarray | None = None  #: ``(H, W)``: what no frame showed
    outliers: np.ndarray | None = None  #: ``(H, W)``: the observed pixels that were replaced


class Pieces:
    def __init__(
        self,
        probe: Probe,
        solver: Solver,
        plan: Plan,
        store: TensorStore,
        callback: Callback | None = None,
        advance: Callable[[float], object] = lambda frames: None,
        plate: Plate | None = None,
    ) -> None:
        """``advance`` is told how many frames are done."""
        self.plate = plate
        self.probe, self.solver, self.plan, self.store = probe, solver, plan, store
        self.callback, self.advance = callback, advance
        self.windows = lay_out(probe.cuts, plan.window)
        self.damaged = [
            number
            for number, window in enumerate(self.windows)
            if solver.changes_observed or any(probe.missing[index] for index in window.frames)
        ]
        spans = [(window.frames, window.shot) for window in self.windows]
        sizes = plan.window, plan.window * plan.tile**2
        footage = Footage(
            probe.scale,
            lambda: probe,
            spans,
            *sizes,
            store,
            solver.device,
            solver.dtype,
            plate.laid_over if plate else None,
        )
        own = (kind(footage, solver.options) for kind in solver.method.shot_passes)
        self.passes = ShotPasses([*filter(None, [plate]), *own])
        self.converged = True
        self.history: list[Record] = []
        # A shot's parameters come from its first damaged window, whoever solves that and
        # whenever, so that the frames depend neither on the ranks nor on where a job stopped.
        self._first_of = {self.windows[n].shot: n for n in reversed(self.damaged)}
        self._remembered = Remembered()
        self._invented, self._outliers = (
            WindowMasks(kind, store, probe.shape[1:]) for kind in ("invented", "outliers")
        )

    def unfinished(self) -> list[int]:
        return [number for number in self.damaged if not self.store.has(_name(number))]

    def solve(self, clip: Iterable[MaskedFrame], numbers: list[int]) -> None:
        """Solve and store these windows. The passes must have run."""
        stream = Lookahead(clip)
        for number in self._to_visit(numbers):
            stream.release(self.windows[number].frames.start)
            self._visit(number, stream, solve=number in numbers)

    def values(self, clip: Iterable[F]) -> Iterator[Filled[F]]:
        """Give each frame with its missing values, solving windows as they are reached."""
        stream, pending = Lookahead(clip), set(self.unfinished())
        visited, coming = set(self._to_visit(pending)), self.damaged[::-1]
        held: dict[int, list[Tensor]] = {}
        for index in range(self.probe.shape[0]):
            stream.release(index)
            held = {n: values for n, values in held.items() if index in self.windows[n].frames}
            while coming and index in self.windows[coming[-1]].frames:
                number = coming.pop()
                if number in visited:
                    self._visit(number, stream, solve=number in pending)
                held[number] = self.store.load(_name(number))
            places = {n: index - self.windows[n].frames.start for n in held}
            (frame,) = stream.read(range(index, index + 1))
            values = None
            if self.probe.missing[index] or self.solver.changes_observed:
                weights = [self.windows[n].weights[place] for n, place in places.items()]
                values = blended([held[n][place] for n, place in places.items()], weights)
            yield Filled(frame, values, self._invented_at(places), self._outliers_at(places))

    def _invented_at(self, places: dict[int, int]) -> np.ndarray | None:
        """Give a frame's invented pixels, from its place in each window that holds it."""
        masks = self._invented.at(places)
        return np.all(masks, 0) if masks and len(masks) == len(places) else None

    def _outliers_at(self, places: dict[int, int]) -> np.ndarray | None:
        if not self.solver.finds_outliers:
            return None
        return np.any([np.zeros(self.probe.shape[1:], bool), *self._outliers.at(places)], 0)

    def _to_visit(self, numbers: Iterable[int]) -> list[int]:
        needed = set(numbers)
        if self.solver.method.chooses:
            needed |= {self._first_of[self.windows[n].shot] for n in needed}
        return sorted(needed)

    def _visit(self, number: int, stream: Lookahead[F], *, solve: bool) -> None:
        """Solve a window; or only take from it the parameters that its shot shares."""
        frames, shot = self.windows[number].frames, self.windows[number].shot
        window = stream.read(frames)
        video, observed = stacked(
            window, near_damage=not (self.solver.changes_observed or self.plate)
        )
        block = self.passes.applied(frames, shot, video, observed)
        task = video, observed, self.probe.scale, self.solver, self.plan
        if not solve:
            self._remembered = choose_for_window(*task, block.noise)
            return
        if number == self._first_of[shot]:
            remembered = self._remembered = Remembered()
        else:
            remembered = self._remembered.copy()
        remembered.noise = block.noise
        self.solver.warn_if_blind(observed)
        result = solve_window(
            *task,
            remembered,
            self.callback,
            lambda share: self.advance(frames.start + share * len(frames)),
        )
        self.converged &= result.converged
        self.history += result.history if self.callback else ()
        if result.invented is not None:
            self._invented.save(number, block.invented | result.invented.cpu())
        if result.outliers is not None:
            # What was laid over a hole counts as observed in the solve, and is no outlier.
            own = torch.stack([frame.observed.any(-1) for frame in window])
            self._outliers.save(number, result.outliers & own)
        masks = (self.solver.kept(frame.observed) for frame in window)
        self.store.save(_name(number), list(map(missing_values, result.video, masks)))


def stacked(window: Sequence[MaskedFrame], near_damage: bool = False) -> tuple[Tensor, Tensor]:
    """Stack a window's pixels and masks. With ``near_damage``, far pixels may be blank."""
    observed = torch.stack(torch.broadcast_tensors(*(frame.observed for frame in window)))
    region = reach_of_tiles(observed) if near_damage else None

    def convert(frame: MaskedFrame) -> Tensor:
        return frame.pixels_near(region) if region else frame.pixels

    return torch.stack(map_side_by_side(convert, window, observed.device)), observed


def _name(number: int) -> str:
    return f"window-{number:06d}"
