"""The pass that fills subtitles from a frame that has none, though the window does not hold it."""

from collections.abc import Iterable

from ...._base.precision import full_precision
from ...._base.streams import Lookahead
from ...._vision.frame import MaskedFrame
from ...._vision.holes import persistent_part
from ...._vision.regions import bounds
from ..._passes import Advance, Block, Footage, ShotPass
from ..borrowing.pauses import borrow, pauses_around
from ..classify import is_scattered
from ..schedule import NonlocalOptions

_MOSTLY = 0.5
_CONTEXT, _TOGETHER = 32, 4


class Pauses(ShotPass):
    def __init__(self, footage: Footage, options: NonlocalOptions) -> None:
        super().__init__(footage, options)
        probe = footage.probe
        self._of_window = {
            frames: pauses_around(frames, probe.missing, shot)
            for frames, shot in footage.windows
            if not options.noise and any(probe.persistent[index] > _MOSTLY for index in frames)
        }

    def unfinished(self) -> list[int]:
        return [0] if self._not_stored() else []

    def run(self, clip: Iterable[MaskedFrame], tasks: list[int], advance: Advance) -> None:
        stream = Lookahead(clip)
        for index in self._not_stored():
            stream.release(index)
            (frame,) = stream.read(range(index, index + 1))
            self.footage.store.save(_name(index), [frame.pixels, frame.observed])

    def apply(self, block: Block) -> None:
        if not self._of_window.get(block.frames) or is_scattered(block.observed):
            return
        wanted = persistent_part(~block.observed[..., 0])
        if not (hidden := wanted.any(0).cpu().numpy()).any():
            return
        box, footage = bounds(hidden, 1, _CONTEXT, hidden.shape), self.footage
        parts = block.video, block.observed, wanted
        crops = (part[:, box[0], box[1]].split(_TOGETHER) for part in parts)
        stored = (footage.store.load(_name(index)) for index in self._of_window[block.frames])
        pauses = [footage.problem(p[box][None], m[box][None]) for p, m in stored]
        for crop, mask, asked in zip(*crops, strict=True):
            with full_precision(footage.device):
                data, known = footage.problem(crop, mask.clone())
                for pause, clear in pauses:
                    borrow(data, known[..., 0], asked.to(data.device), pause[0], clear[0].all(-1))
            crop.copy_(footage.scale.restored(data, crop, mask))
            mask.copy_(known)

    def _not_stored(self) -> list[int]:
        pauses = {index for pair in self._of_window.values() for index in pair}
        return sorted(index for index in pauses if not self.footage.store.has(_name(index)))


def _name(index: int) -> str:
    return f"pause-{index:06d}"
