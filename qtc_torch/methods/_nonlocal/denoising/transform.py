"""Shrinking the 3-D DCT of blocks that follow the motion: the quick filter, and a pilot.

The noise's variance is known for each coefficient, so coarse and coloured noise need nothing
more. A block that the flow has lost differs from the rest by more than noise would, and the
coefficients that say so stay: it leaves no ghost.
"""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ...._base.devices import batch_size, on_gpu
from ...._vision.flow import Flows, paths
from ...._vision.noise import SIDE, NoiseModel
from ...._vision.opponent import tone_of
from ...._vision.patches import Canvas, Patches
from ....linalg._transforms import dct_matrix

# Tuned on coarse, coloured and compressed noise over thirty shots.
_DEPTH = 8  # frames in a stack
_STRIDE = 8  # pixels from one stack to the next
_THRESHOLD = 2.9  # σ, below which the first pass drops a coefficient


def shrunk_along_motion(
    planes: Tensor, pilot: Tensor | None, noise: NoiseModel, flows: Flows | None
) -> Tensor:
    """``(3, T, H, W)``: by hard thresholds, or by the Wiener filter that a ``pilot`` implies."""
    _, length, height, width = planes.shape
    patches = Patches((length, height, width), 1, SIDE, planes)
    stacks = _stacks(patches, flows, offset=0 if pilot is None else _STRIDE // 2)
    depth, flat = stacks.shape[1], planes.flatten(1)
    in_space, in_time = dct_matrix(SIDE, planes), dct_matrix(depth, planes)

    def transformed(source: Tensor, corners: Tensor, levelling: _Levelling) -> Tensor:
        """``(3, depth, N, SIDE, SIDE)``"""
        blocks = torch.stack([patches.cut(plane, corners) for plane in source.flatten(1)])
        blocks = (in_time @ levelling.applied(blocks).flatten(2)).view(3, depth, -1, SIDE, SIDE)
        return in_space @ (blocks @ in_space.T)

    canvas = Canvas(patches, planes.new_empty(4, flat.shape[1]), fixed_point=on_gpu(planes))
    for batch in stacks.split(batch_size(planes, cpu=512, gpu=16384) // depth):
        corners = batch.T.contiguous()
        levelling = _Levelling(noise, corners // (height * width))
        spectrum = transformed(planes, corners, levelling)
        tones = tone_of(spectrum[0, 0, :, 0, 0]) / (SIDE * levelling.gain)
        variances = (noise.gains_at(tones)[..., None, None] * noise.spectra[:, None])[:, None]
        if pilot is None:
            kept = spectrum.square().gt_(_THRESHOLD**2 * variances)
        else:
            kept = transformed(pilot, corners, levelling).square_()
            kept /= kept + variances
        kept[:, 0, :, 0, 0] = 1
        blocks = in_space.T @ (spectrum.mul_(kept) @ in_space)
        # A stack that keeps few coefficients keeps little noise, and counts for more.
        weights = kept[0].sum((0, 2, 3)).rsqrt()[:, None]
        blocks = (in_time.T @ blocks.flatten(2)).view(3, depth, -1, SIDE**2)
        blocks = levelling.undone(blocks).mul_(weights)
        canvas.add(corners, [*blocks, weights.expand_as(blocks[0]).clone()])
    sums = canvas.total()
    fallback = flat if pilot is None else pilot.flatten(1)
    return torch.where(sums[3] > 0, sums[:3] / sums[3], fallback).view_as(planes)


class _Levelling:
    """Gives all the frames of a stack the same noise, and keeps a still picture constant in time.

    Each frame is divided by its σ. A reflection, which leaves white noise as it is, then takes the
    course that a still picture has been given back to a constant.
    """

    def __init__(self, noise: NoiseModel, frames: Tensor) -> None:
        """``frames`` is ``(depth, N)``, and the blocks are ``(3, depth, N, SIDE²)``."""
        self.gain: Tensor | float = len(frames) ** 0.5  #: of luma's mean, in the DCT along time
        self._sigmas = None if noise.levels is None else noise.levels[:, frames, None].sqrt()
        if self._sigmas is not None:
            lengths = (1 / self._sigmas).norm(dim=1, keepdim=True)
            self._axis = normalize(1 / (self._sigmas * lengths) + 1 / self.gain, dim=1)
            self.gain = lengths[0].flatten()

    def applied(self, blocks: Tensor) -> Tensor:
        return blocks if self._sigmas is None else self._reflected(blocks / self._sigmas)

    def undone(self, blocks: Tensor) -> Tensor:
        return blocks if self._sigmas is None else self._reflected(blocks) * self._sigmas

    def _reflected(self, blocks: Tensor) -> Tensor:
        return 2 * self._axis * (self._axis * blocks).sum(1, keepdim=True) - blocks


def _stacks(patches: Patches, flows: Flows | None, offset: int) -> Tensor:
    """``(N, depth)`` corners. Each stack is a block of one frame, and where the flow takes it."""
    length, height, width = patches.shape
    depth, device = min(_DEPTH, length), patches.offsets.device
    count = -(-(length - 1) // (_DEPTH // 2)) + 1
    times = (
        torch.linspace(0, length - 1, count, dtype=torch.float32, device=device)
        .round()
        .long()[:, None, None]
    )

    def grid(size: int, shift: Tensor) -> Tensor:
        starts = torch.arange(0, size - SIDE + 2 * _STRIDE - 1, _STRIDE, device=device)
        return (starts - shift % _STRIDE).clamp(0, size - SIDE)

    turns = torch.arange(count, device=device)[:, None, None]
    parts = times, grid(height, offset + 3 * turns).mT, grid(width, offset + 5 * turns)
    time, *start = (part.flatten() for part in torch.broadcast_tensors(*parts))
    places = torch.stack(start, 1)[:, None]
    frames = (time - depth // 2).clamp(0, length - depth)[:, None] + torch.arange(
        depth, device=device
    )
    if flows is not None:
        stacked = torch.stack([way.movedim(1, -1) for way in flows])
        later, earlier = paths(stacked, time, places[:, 0].to(stacked) + SIDE / 2, depth - 1)
        path = torch.cat([earlier[:, 1:].flip(1), later], 1) - SIDE / 2
        lags = frames - time[:, None] + depth - 1
        places = path.gather(1, lags[..., None].expand(-1, -1, 2)).round().long()
    rows, columns = places[..., 0].clamp(0, height - SIDE), places[..., 1].clamp(0, width - SIDE)
    return (frames * height + rows) * width + columns
