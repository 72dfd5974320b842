"""What a search marks, and how the user's sensitivity moves it.

Each threshold falls as the sensitivity rises and nothing else depends on it, so a higher one never
finds less.
"""

import math
from typing import NamedTuple

from torch import Tensor

NEVER = -30.0  #: the logits of what was not looked for

_LOGITS_PER_DOUBLING = 1.5  # of the sensitivity


class Marked(NamedTuple):
    where: Tensor
    margin: Tensor  #: the logits by which each pixel passed its threshold, or fell short

    def beside(self, other: "Marked") -> "Marked":
        """Join two searches. Where both have marked a pixel, the other's margin stands."""
        return Marked(self.where | other.where, other.margin.where(other.where, self.margin))


def leniency(sensitivity: float) -> float:
    """Give the logits by which a threshold is lowered."""
    return _LOGITS_PER_DOUBLING * math.log2(sensitivity)
