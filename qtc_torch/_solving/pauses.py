"""Keeping the pauses between cues at hand, for the windows that do not hold them."""

from collections.abc import Iterable, Sequence

from torch import Tensor

from .._base.precision import full_precision
from .._vision.regions import bounds
from .frame import MaskedFrame
from .lookahead import Lookahead
from .probe import Probe
from .solver import Solver
from .stores import Store
from .windows import Window

_MOSTLY = 0.5
_CONTEXT, _TOGETHER = 32, 4


class Pauses:
    def __init__(
        self, probe: Probe, windows: Sequence[Window], solver: Solver, store: Store
    ) -> None:
        self.scale, self.solver, self.store = probe.scale, solver, store
        self._fills = fills = solver.method.shot_fills
        self._of_window = {
            window.frames: fills.pauses_around(window.frames, probe.missing, window.shot)
            for window in windows
            if fills
            and not solver.denoises
            and any(probe.persistent[index] > _MOSTLY for index in window.frames)
        }

    def keep(self, clip: Iterable[MaskedFrame]) -> None:
        """Store those frames. The clip is read only if there are any."""
        stream = Lookahead(clip)
        for index in sorted({index for pair in self._of_window.values() for index in pair}):
            if not self.store.has(_name(index)):
                stream.release(index)
                (frame,) = stream.read(range(index, index + 1))
                self.store.save(_name(index), [frame.pixels, frame.observed])

    def lay_over(self, frames: range, video: Tensor, observed: Tensor) -> None:
        """Put what they show into a window, and mark those pixels as known."""
        if not (self._fills and self._of_window.get(frames)):
            return
        wanted = self._fills.wanted_from_pauses(observed)
        if not (hidden := wanted.any(0).cpu().numpy()).any():
            return
        box = bounds(hidden, 1, _CONTEXT, hidden.shape)
        crops = (part[:, box[0], box[1]].split(_TOGETHER) for part in (video, observed, wanted))
        stored = (self.store.load(_name(index)) for index in self._of_window[frames])
        pauses = [self.solver.problem(p[box][None], m[box][None], self.scale) for p, m in stored]
        for crop, mask, asked in zip(*crops, strict=True):
            with full_precision(self.solver.device):
                data, known = self.solver.problem(crop, mask.clone(), self.scale)
                for pause, clear in pauses:
                    shown = pause[0], clear[0].all(-1)
                    self._fills.borrow(data, known[..., 0], asked.to(data.device), *shown)
            crop.copy_(self.scale.restored(data, crop, mask))
            mask.copy_(known)


def _name(index: int) -> str:
    return f"pause-{index:06d}"
