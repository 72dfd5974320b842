"""Before and after pictures."""

import numpy as np
import torch

from .._io.frames import Properties, quantised
from .._io.writing.target import Target
from .job import Job

_GAP = 4


def side_by_side(panels: list[np.ndarray], white: float = 255.0) -> np.ndarray:
    """Equal ``(H, W, 3)`` pictures in a row, as uint8 of an even size; NaN shows as black."""
    from torchvision.utils import make_grid  # slow to import, and few jobs need it

    stack = np.stack([quantised(np.nan_to_num(panel), 8, white) for panel in panels])
    sheet = make_grid(torch.from_numpy(stack).movedim(-1, 1), len(panels), _GAP, pad_value=255)
    return (
        sheet[:, : sheet.shape[1] // 2 * 2, : sheet.shape[2] // 2 * 2]
        .movedim(0, -1)
        .contiguous()
        .numpy()
    )


def write_comparison(job: Job, target: Target, properties: Properties) -> None:
    """A picture shows the most damaged frame, and a clip shows all."""
    missing = job.found.missing
    shown = [missing.index(max(missing))] if target.is_picture else range(len(missing))
    frames = (
        after._replace(pixels=side_by_side([before.pixels, after.pixels], job.found.scale.white))
        for index, (before, _, after) in enumerate(job.frames())
        if index in shown
    )
    target.write(frames, len(shown), properties, 255)
