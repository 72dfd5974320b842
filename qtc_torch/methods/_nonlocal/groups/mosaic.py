"""Several crops of a video laid side by side, so that one solve serves them all."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...._vision.regions import Region


class Mosaic:
    """Each box grows to the size of the largest. A single box is just that crop."""

    def __init__(self, boxes: Sequence[Region], size: Sequence[int], device: torch.device) -> None:
        starts = np.array([[side.start for side in box] for box in boxes])
        stops = np.array([[side.stop for side in box] for box in boxes])
        height, width = tile = (stops - starts).max(0)
        across = math.ceil(math.sqrt(len(boxes)))
        down = math.ceil(len(boxes) / across)
        # Spare places repeat a box, and are not pasted back.
        place = np.arange(down * across).reshape(down, 1, across, 1)
        box = place.clip(max=len(boxes) - 1)
        corners = np.minimum(starts, np.subtract(size, tile))
        rows = corners[box, 0] + np.arange(height).reshape(-1, 1, 1)
        columns = corners[box, 1] + np.arange(width)
        own = (place == box) & (starts[box, 0] <= rows) & (rows < stops[box, 0])
        own = own & (starts[box, 1] <= columns) & (columns < stops[box, 1])
        sources = (rows * size[1] + columns).ravel()
        targets, first = np.unique(sources[own.ravel()], return_index=True)
        self._shape = down * height, across * width
        self._sources, self._targets, self._pasted = (
            torch.from_numpy(x).to(device) for x in (sources, targets, np.flatnonzero(own)[first])
        )

    def cut(self, video: Tensor) -> Tensor:
        """Cut the mosaic from ``(T, H, W, C)``."""
        return video.flatten(1, 2).index_select(1, self._sources).unflatten(1, self._shape)

    def paste(self, video: Tensor, mosaic: Tensor) -> None:
        values = mosaic.flatten(1, 2).index_select(1, self._pasted)
        video.view(len(video), -1, video.shape[-1]).index_copy_(1, self._targets, values)
