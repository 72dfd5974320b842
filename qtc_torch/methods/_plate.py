"""A clean plate: a picture of the background, which fills what no frame of the clip shows."""

from collections.abc import Iterable, Sequence
from itertools import islice

import torch
from torch import Tensor

from .._base.arrays import Scale
from .._base.precision import full_precision
from .._vision.frame import MaskedFrame
from .._vision.holes import persistent_part
from .._vision.registration import Registered, registered
from .._vision.seams import rim_of, seam_correction
from ._passes import Block, ShotPass
from ._problem import Problem

_TRIED_EVERY = 6  # damaged frames, before a plate is refused
_RIM = 2  # pixels around a hole on which the plate is matched to the frame
_FOREGROUND = 0.1  # of white: a greater difference there is something in front of the plate


class Plate(ShotPass):
    """A pass that any method can be given."""

    def __init__(
        self, picture: Tensor, scale: Scale, device: torch.device, dtype: torch.dtype
    ) -> None:
        """``picture`` is ``(H, W, 3)``, from 0 to 1."""
        self.scale, self.device, self.dtype = scale, device, dtype
        self._picture = (
            (picture * (scale.white / scale.unit)).to(device, dtype).movedim(-1, 0)[None]
        )

    def check(self, clip: Iterable[MaskedFrame], missing: Sequence[float]) -> None:
        """It need not fit every shot, but it must fit one that has something to fill."""
        damaged = (frame for frame, share in zip(clip, missing, strict=False) if 0 < share < 1)
        problems = (
            self._problem(frame.pixels, frame.observed)
            for frame in islice(damaged, 0, None, _TRIED_EVERY)
        )
        if any(0 < share < 1 for share in missing) and not any(map(self._on, problems)):
            raise ValueError(
                "the clean plate cannot be aligned with any damaged frame: it must show the same "
                "background, from about the same place"
            )

    def apply(self, block: Block) -> None:
        """Put it into a window's lasting holes, and mark those pixels as known.

        The frames nearby are a better source for a brief hole, as they show the foreground too.
        """
        lasting = persistent_part(~block.observed.all(-1))
        for frame, known, wanted in zip(block.video, block.observed, lasting, strict=True):
            if wanted.any() and (plate := self._on(problem := self._problem(frame, known))):
                kept = known | ~(wanted & plate.inside[0, 0].to(wanted.device))[..., None]
                frame.copy_(
                    self.scale.restored(_seamless(plate, problem), frame[None], kept[None])[0]
                )
                known |= ~kept

    def _problem(self, pixels: Tensor, observed: Tensor) -> Problem:
        return Problem.of(pixels[None], observed[None], self.scale, self.device, self.dtype)

    def _on(self, problem: Problem) -> Registered | None:
        with full_precision(self.device):
            return registered(self._picture, *_as_planes(problem))


def _as_planes(problem: Problem) -> tuple[Tensor, Tensor]:
    return problem.data.movedim(-1, 1), problem.observed.all(-1)[:, None].to(problem.data.dtype)


def _seamless(plate: Registered, problem: Problem) -> Tensor:
    """Spread the plate's error on the hole's rim inwards, unless something stands there."""
    frame, known = _as_planes(problem)
    error = frame - plate.picture
    rim = rim_of(known, _RIM) * plate.inside * (error.abs().amax(1, True) < _FOREGROUND)
    return (plate.picture + seam_correction(error, known, rim)).movedim(1, -1)
