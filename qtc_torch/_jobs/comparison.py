"""Before and after pictures."""

import numpy as np
import torch
from torchvision.utils import make_grid

from .._io.frames import quantised

_GAP = 4


def side_by_side(panels: list[np.ndarray], white: float = 255.0) -> np.ndarray:
    """Equal ``(H, W, 3)`` pictures in a row, as uint8 of an even size; NaN shows as black."""
    stack = np.stack([quantised(np.nan_to_num(panel), 8, white) for panel in panels])
    sheet = make_grid(torch.from_numpy(stack).movedim(-1, 1), len(panels), _GAP, pad_value=255)
    return (
        sheet[:, : sheet.shape[1] // 2 * 2, : sheet.shape[2] // 2 * 2]
        .movedim(0, -1)
        .contiguous()
        .numpy()
    )
