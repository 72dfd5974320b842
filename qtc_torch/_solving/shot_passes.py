"""Running a method's shot passes. Whole and windowed solves both come through here."""

from collections.abc import Iterable, Sequence

from torch import Tensor

from .._vision.frame import MaskedFrame
from .._vision.noise import NoiseLevel
from ..methods._passes import Advance, Block, ShotPass


class ShotPasses:
    def __init__(self, passes: Sequence[ShotPass]) -> None:
        self._passes = passes

    def unfinished(self) -> list[list[int]]:
        """List the tasks of each pass that are not in the store yet."""
        return [one.unfinished() for one in self._passes]

    def run(
        self,
        clip: Iterable[MaskedFrame],
        tasks: Sequence[list[int]] | None = None,
        advance: Advance = lambda frames: None,
    ) -> None:
        """Do these tasks, or all that are unfinished. Each pass that has any reads the clip."""
        for one, own in zip(self._passes, tasks or self.unfinished(), strict=True):
            if own:
                one.run(clip, own, advance)

    def applied(self, frames: range, shot: range, video: Tensor, observed: Tensor) -> Block:
        """Apply every pass to a window, whose tensors are changed in place."""
        block = Block(frames, shot, video, observed)
        for one in self._passes:
            one.apply(block)
        return block

    def noise_levels(self) -> tuple[NoiseLevel, ...]:
        return tuple(level for one in self._passes for level in one.noise_levels())
