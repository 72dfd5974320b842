"""Reading the picture that ``--clean-plate`` names."""

import hashlib
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .reading.inputs import open_source


class CleanPlate(NamedTuple):
    path: Path
    pixels: np.ndarray  #: ``(H, W, 3)``, from 0 to 1

    @classmethod
    def read(cls, path: Path, size: tuple[int, int]) -> "CleanPlate":
        source = open_source(path)
        frame, *more = islice(source, 2)
        if more:
            raise ValueError(f"the clean plate {path} must be one picture, and not a clip")
        if frame.size != size:
            raise ValueError(
                f"the clean plate {path} is {frame.size[1]}x{frame.size[0]}, "
                f"but the video is {size[1]}x{size[0]}"
            )
        if not np.isfinite(frame.pixels).all():
            raise ValueError(f"the clean plate {path} holds NaN or infinity")
        return cls(path, (frame.pixels / source.white()).astype(np.float32))

    def digest(self) -> str:
        return hashlib.sha256(self.pixels.tobytes()).hexdigest()
