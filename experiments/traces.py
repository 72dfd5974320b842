"""The objective and the ADMM residuals of a QT-RNNS solve, against iteration."""

import torch
from torch import Tensor

from qtc_torch import linalg

from .internals import Iterate, Parameters, dct

# The objective costs a decomposition, so each sample comes this many times later than the last.
_SPACING = 1.25


class Trace:
    """``columns`` has a value for each iteration; the objective is None where it was not taken."""

    def __init__(self) -> None:
        self.columns: dict[str, list[float | None]] = {
            name: [] for name in ("objective", "primal_h", "primal_s", "dual")
        }
        self._last: tuple[Tensor, Tensor, Parameters] | None = None
        self._next_sample = 1.0

    def add(self, iterate: Iterate, parameters: Parameters) -> None:
        t, h, s, *_ = iterate.state
        iteration, objective, dual = len(self.columns["dual"]) + 1, None, None
        if iteration >= int(self._next_sample):
            objective = objective_at(h, parameters)
            self._next_sample = max(iteration + 1, iteration * _SPACING)
        if self._last is not None:
            moved = h - self._last[0] + dct(s - self._last[1], inverse=True, order=3)
            dual = iterate.beta * float(moved.norm())
        values = objective, float((t - h).norm()), float((s - dct(t, order=3)).norm()), dual
        for column, value in zip(self.columns.values(), values, strict=True):
            column.append(value)
        self._last = h, s, parameters

    def finished(self) -> dict[str, list[float | None]] | None:
        """None if no such solve ran."""
        if self._last is None:
            return None
        if self.columns["objective"][-1] is None:
            self.columns["objective"][-1] = objective_at(self._last[0], self._last[2])
        return self.columns


def objective_at(estimate: Tensor, parameters: Parameters) -> float:
    """``Σ g(σ) − Σ (the r largest σ) + λ ‖C(H)‖₁``, at an estimate that keeps what is observed."""
    slices = linalg.to_transform_domain(estimate, parameters.transform)
    values = torch.linalg.svdvals(linalg.adjoint(slices))[:, ::2].double()
    low_rank = parameters.penalty.value(values).sum() - values[:, : parameters.rank].sum()
    sparse = linalg.modulus(dct(estimate, order=3)).sum(dtype=torch.float64)
    return float(low_rank + parameters.sparsity * sparse)
