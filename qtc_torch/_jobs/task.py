"""All that a user asked for, checked, as the stages of a job receive it."""

from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

from .._base.settings import Settings
from .._detection.detector import Detector
from .._io.clean_plate import CleanPlate
from .._io.marks import DamagedClip
from .._solving.plan import Limits
from .._solving.solver import Solver
from .outputs import Outputs
from .progress import Listener, Progress
from .ranks import Ranks


@dataclass(frozen=True)
class Task:
    clip: DamagedClip
    outputs: Outputs
    detector: Detector | None
    solver: Solver
    limits: Limits
    ranks: Ranks
    callback: Listener
    held: ExitStack  #: locks, which are let go when the job ends
    estimate: bool = False
    tune: bool = False
    plate: CleanPlate | None = None
    settings: Settings | None = None
    locked: set[Path] = field(default_factory=set)  #: the work folders among them

    def note(self, message: str) -> None:
        self.callback(Progress("note", message=message))
