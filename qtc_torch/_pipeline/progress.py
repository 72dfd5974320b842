"""What a job tells its caller: `Progress` while it runs, and a `Report` when it ends."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .._vision.noise import NoiseLevel

#: What bad input raises.
EXPECTED_ERRORS = (ValueError, TypeError, OSError, MemoryError, FloatingPointError)


def explained(error: BaseException) -> str | None:
    """Give the message for the user, or None for a fault of ours, which keeps its traceback."""
    # Torch is not imported here, and on the CPU its error has no class of its own.
    is_torchs = type(error).__name__ == "OutOfMemoryError" or "can't allocate memory" in str(error)
    if is_torchs or isinstance(error, MemoryError):
        cause = str(error).partition("\n")[0] or type(error).__name__
        return f"out of memory ({cause}); try a lower --max-memory"
    return (str(error) or type(error).__name__) if isinstance(error, EXPECTED_ERRORS) else None


@dataclass(frozen=True)
class Progress:
    """``done`` of ``total`` frames have passed this ``stage``; or a ``message`` for the user.

    The stages are ``"reading"``, whose total is not known and given as 0; ``"finding"``;
    ``"following"`` persistent holes through their shots; and ``"restoring"``, whose total is 0
    in a pipe. A message has the stage ``"note"``, or ``"estimate"`` for the estimated PSNR.
    """

    stage: str
    done: float = 0
    total: int = 0
    message: str = ""


Listener = Callable[[Progress], object]


@dataclass(frozen=True)
class Report:
    """A finished job. ``output`` is None on every rank but the first, which writes it."""

    output: Path | None
    frames: int
    missing: float  #: the share of the pixels that were filled
    converged: bool
    estimated_psnr: float | None = None
    found: Mapping[str, float] = field(default_factory=dict)  #: the share of the pixels, by kind
    noise: "tuple[NoiseLevel, ...]" = ()  #: of each shot, with ``noise="auto"``
    invented: float | None = None  #: the share of the filled pixels that no frame showed
    outliers: float | None = None  #: the share of the observed pixels that were found wrong
