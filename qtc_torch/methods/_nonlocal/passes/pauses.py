"""The pass that fills subtitles from a frame that has none, beyond the reach of the groups."""

from collections.abc import Iterable, Iterator

from torch import Tensor

from ...._base.precision import full_precision
from ...._base.streams import Lookahead
from ...._vision.frame import MaskedFrame
from ...._vision.holes import persistent_part
from ...._vision.morphology import anywhere, true_counts
from ...._vision.regions import Region, bounds
from ..._passes import Advance, Block, Footage, ShotPass
from ..._problem import Problem
from ..borrowing.pauses import CONTEXT, borrow
from ..classify import is_scattered
from ..schedule import EFFORTS, NonlocalOptions

_FARTHEST = 150  # frames from a hole to the frame that it borrows from
_CLEAR = 0.25  # such a frame has at most this share of the damage that it is to fill
_MOSTLY = 0.5  # of a frame's damage that must last, for its window to borrow
_TOGETHER = 4  # frames that borrow from the same ones


class Pauses(ShotPass):
    def __init__(self, footage: Footage, options: NonlocalOptions) -> None:
        super().__init__(footage, options)
        self._of_window = {
            frames: list(self._plan(frames, shot)) for frames, shot in footage.windows
        }

    @staticmethod
    def is_needed_whole(observed: Tensor, options: NonlocalOptions) -> bool:
        missing = ~observed[..., 0]
        counts = true_counts(missing)
        has_clear_frames = bool(counts.amin() < _CLEAR * counts.amax())
        return (
            has_clear_frames and not is_scattered(observed) and anywhere(persistent_part(missing))
        )

    def unfinished(self) -> list[int]:
        return [0] if self._not_stored() else []

    def run(self, clip: Iterable[MaskedFrame], tasks: list[int], advance: Advance) -> None:
        stream = Lookahead(clip)
        for index in self._not_stored():
            stream.release(index)
            (frame,) = stream.read(range(index, index + 1))
            self.footage.store.save(_name(index), [frame.pixels, frame.observed])

    def apply(self, block: Block) -> None:
        if not (plan := self._of_window[block.frames]) or is_scattered(block.observed):
            return
        missing = ~block.observed[..., 0]
        wanted = persistent_part(missing) & ~missing.flatten(1).all(1)[:, None, None]
        if not (hidden := wanted.any(0).cpu().numpy()).any():
            return
        box, footage = bounds(hidden, 1, CONTEXT, hidden.shape), self.footage
        clear = {n: self._crop(n, block, box) for n in {n for _, own in plan for n in own}}
        for frames, sources in plan:
            at = slice(frames.start - block.frames.start, frames.stop - block.frames.start), *box
            crop, mask = block.video[at], block.observed[at]
            with full_precision(footage.device):
                data, known = footage.problem(crop, mask.clone())
                for source, shown in map(clear.__getitem__, sources):
                    borrow(
                        data, known[..., 0], wanted[at].to(data.device), source[0], shown[0].all(-1)
                    )
            crop.copy_(footage.scale.restored(data, crop, mask))
            mask.copy_(known)

    def _plan(self, window: range, shot: range) -> Iterator[tuple[range, list[int]]]:
        """Give each few frames of a window, with the nearest clear frame on each side of them."""
        missing, reach = self.footage.probe.missing, EFFORTS[self.options.effort].reach
        if not any(self.footage.probe.persistent[index] > _MOSTLY for index in window):
            return
        for frames in (
            window[start : start + _TOGETHER] for start in range(0, len(window), _TOGETHER)
        ):
            limit = _CLEAR * max((missing[n] for n in frames if missing[n] < 1), default=0)
            sides = (
                range(frames.start - 1, max(frames.start - _FARTHEST, shot.start) - 1, -1),
                range(frames.stop, min(frames.stop + _FARTHEST, shot.stop)),
            )
            nearest = (next((n for n in side if missing[n] < limit), None) for side in sides)
            sources = [n for n in nearest if n is not None]
            # The groups see to a clear frame that is near, and in their window.
            distances = (min(abs(n - index) for index in frames) for n in sources if n in window)
            if sources and all(distance > reach / 2 for distance in distances):
                yield frames, sources

    def _crop(self, index: int, block: Block, box: Region) -> Problem:
        if index in block.frames:
            pixels, observed = (
                x[index - block.frames.start] for x in (block.video, block.observed)
            )
        else:
            pixels, observed = self.footage.store.load(_name(index))
        return self.footage.problem(pixels[box][None], observed[box][None].clone())

    def _not_stored(self) -> list[int]:
        outside = {
            index
            for window, plan in self._of_window.items()
            for _, sources in plan
            for index in sources
            if index not in window
        }
        return sorted(index for index in outside if not self.footage.store.has(_name(index)))


def _name(index: int) -> str:
    return f"pause-{index:06d}"
