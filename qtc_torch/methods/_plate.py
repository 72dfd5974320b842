"""A clean plate: a picture of the background, which fills what no frame of the clip shows."""

from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

from .._base.arrays import Scale
from .._base.precision import full_precision
from .._vision.frame import MaskedFrame
from .._vision.holes import persistent_part
from .._vision.pyramids import pyramid_fill
from .._vision.registration import Registered, registered
from .._vision.seams import rim_of, seam_correction
from ._passes import Block, ShotPass
from ._problem import Problem

_TRIED_FIRST = 6  # one damaged frame in so many is tried before the others are
_RIM = 2  # pixels around a hole on which the plate is matched to the frame
_FOREGROUND = 0.1  # of white: a greater difference there is something in front of the plate


class Plate(ShotPass):
    """A pass that any method can be given."""

    def __init__(
        self,
        picture: Tensor,
        opaque: Tensor,
        scale: Scale,
        device: torch.device,
        dtype: torch.dtype,
    ) -> None:
        """``picture`` is ``(H, W, 3)``, from 0 to 1, and counts where ``(H, W)`` is ``opaque``."""
        self.scale, self.device, self.dtype = scale, device, dtype
        planes = (picture * (scale.white / scale.unit)).to(device, dtype).movedim(-1, 0)[None]
        self._opaque = opaque.to(device, dtype)[None, None]
        # Interpolation reaches into the transparent part, and must find no edge there.
        self._picture = planes if opaque.all() else pyramid_fill(planes, self._opaque)

    def check(self, clip: Iterable[MaskedFrame], missing: Sequence[float]) -> None:
        """Refuse a plate that fits no frame with something to fill. It need not fit every shot."""
        damaged = [number for number, share in enumerate(missing) if 0 < share < 1]
        likely = set(damaged[::_TRIED_FIRST])
        for numbers in (likely, set(damaged) - likely):
            frames = (frame for number, frame in enumerate(clip) if number in numbers)
            if not damaged or any(self.aligned(f.pixels, f.observed) for f in frames):
                return
        raise ValueError(
            "the clean plate cannot be aligned with any damaged frame: it must show the same "
            "background, from about the same place"
        )

    def apply(self, block: Block) -> None:
        video, observed = block.video, block.observed
        self.lay_into(video, observed, lambda index: self.aligned(video[index], observed[index]))

    def lay_into(
        self, video: Tensor, observed: Tensor, aligned: Callable[[int], Registered | None]
    ) -> None:
        """Put the plate, as ``aligned`` with each frame, into the lasting holes, in place.

        The frames nearby are a better source for a brief hole, as they show the foreground too.
        """
        for index, wanted in enumerate(persistent_part(~observed.all(-1))):
            if wanted.any() and (plate := aligned(index)):
                self._fill(video[index], observed[index], wanted, plate)

    def laid_over(self, frame: MaskedFrame) -> MaskedFrame:
        """Copy a frame, with the plate in all the holes that it reaches."""
        if not (plate := self.aligned(frame.pixels, frame.observed)):
            return frame
        pixels, observed = frame.pixels.clone(), frame.observed.clone()
        self._fill(pixels, observed, ~observed.all(-1), plate)
        return MaskedFrame(pixels, observed)

    def aligned(self, pixels: Tensor, observed: Tensor) -> Registered | None:
        """Give the plate as this frame would show it, or None if it shows another scene."""
        with full_precision(self.device):
            planes = _as_planes(self._problem(pixels, observed))
            return registered(self._picture, self._opaque, *planes)

    def _fill(self, pixels: Tensor, observed: Tensor, wanted: Tensor, plate: Registered) -> None:
        kept = observed | ~(wanted & plate.inside[0, 0].to(wanted.device))[..., None]
        estimate = _seamless(plate, self._problem(pixels, observed))
        pixels.copy_(self.scale.restored(estimate, pixels[None], kept[None])[0])
        observed |= ~kept

    def _problem(self, pixels: Tensor, observed: Tensor) -> Problem:
        return Problem.of(pixels[None], observed[None], self.scale, self.device, self.dtype)


def _as_planes(problem: Problem) -> tuple[Tensor, Tensor]:
    return problem.data.movedim(-1, 1), problem.observed.all(-1)[:, None].to(problem.data.dtype)


def _seamless(plate: Registered, problem: Problem) -> Tensor:
    """Spread the plate's error on the hole's rim inwards, unless something stands there."""
    frame, known = _as_planes(problem)
    error = frame - plate.picture
    rim = rim_of(known, _RIM) * plate.inside * (error.abs().amax(1, True) < _FOREGROUND)
    return (plate.picture + seam_correction(error, known, rim)).movedim(1, -1)
