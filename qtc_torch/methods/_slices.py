"""The low-rank step of QT-RNNS on each frontal slice, and when it may skip a decomposition."""

import math

from torch import Tensor

from .. import linalg
from .._base.devices import on_gpu
from ..linalg._quaternion import from_top_rows, top_rows
from ..linalg._reusing import ReusedBasis
from ..linalg._spectral import map_singular_values
from ._loop import relative

# Tuned on suzie, akiyo, container and grandma at SR 0.3.
_ROUNDING_SHARE = 0.1  # of the tolerance, so that rounding never keeps the loop from settling
_HARMLESS_SHARE, _HARMLESS_PERIOD = 0.1, 3
_SLOW_RHO, _SLOW_PERIOD = 1.02, 8
_ENDGAME = 30  # tolerances: with steps this small, every iteration is exact again


class SliceThresholding:
    """The prox of quaternion ``(T, H, W, 4)`` slices, or of real ``(..., T, H, W, 1)`` ones.

    On the CPU's default route, singular vectors serve more than once in two cases. While
    thresholding removes less than a tenth of the start's own ``error``, any difference that it
    makes is lost in that. And where β grows slowly, the path to the fixed point is taken on old
    vectors, and only its end on fresh ones.
    """

    def __init__(
        self, penalty: linalg.Penalty, route: str, tolerance: float, error: float, rho: float
    ) -> None:
        self.penalty, self.route, self.tolerance = penalty, route, tolerance
        self.harmless, self.slow = _HARMLESS_SHARE * error, rho <= _SLOW_RHO and tolerance > 0
        self.basis = ReusedBasis(penalty, _ROUNDING_SHARE * tolerance)
        self.anchor: Tensor | None = None
        self.calls = 0

    def __call__(self, slices: Tensor, tau: Tensor | float) -> Tensor:
        real = slices.shape[-1] == 1
        if self.route != "auto" or on_gpu(slices) or slices.dtype.itemsize > 4:
            return self._exactly(slices, tau)
        if slices.shape[-3] > slices.shape[-2]:
            flip = (lambda x: x.transpose(-3, -2)) if real else linalg.conjugate_transpose
            return flip(self(flip(slices), tau))
        if real:
            return self._reusing(slices.flatten(0, -4)[..., 0], tau).view_as(slices)
        return from_top_rows(self._reusing(top_rows(slices), tau))

    def _exactly(self, slices: Tensor, tau: Tensor | float) -> Tensor:
        if slices.shape[-1] > 1:
            return linalg.spectral_prox(slices, tau, self.penalty, route=self.route)
        # CUDA takes the SVDs of a batch one after another, and its eigendecompositions together.
        route = "gram" if self.route == "auto" else self.route
        each = tau[..., 0, 0] if isinstance(tau, Tensor) else tau
        return map_singular_values(slices[..., 0], lambda s: self.penalty.prox(s, each), route)[
            ..., None
        ]

    def _reusing(self, top: Tensor, tau: Tensor | float) -> Tensor:
        turn, self.calls, tau = self.calls, self.calls + 1, float(tau)
        if self.slow:
            if turn % _SLOW_PERIOD:
                return self.basis.repeat(top)
            if self.anchor is not None:
                step = float(relative(top, top - self.anchor)) / _SLOW_PERIOD
                self.slow = step > _ENDGAME * self.tolerance
            self.anchor = top
        elif turn % _HARMLESS_PERIOD and self.basis.removed < self.harmless * math.sqrt(
            top.numel() / (1 + top.is_complex())
        ):
            return self.basis.shrink_rows(top, tau)
        return self.basis.decompose(top, tau)
