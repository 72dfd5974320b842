"""What a lens, film stock, a transfer and a codec do to a picture. None of it is damage."""

import io
import math

import av
import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...internals import warp
from .dice import Dice


def defocused(images: Tensor, sigma: float) -> Tensor:
    """A Gaussian blur. Sums of shifted slices beat a CPU's depthwise convolution several times."""
    if sigma < 0.3:
        return images
    radius = math.ceil(2.5 * sigma)
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
    for axis, margins in ((-1, (radius, radius, 0, 0)), (-2, (0, 0, radius, radius))):
        padded, images = pad(images, margins, "replicate"), torch.zeros_like(images)
        for start, tap in enumerate(taps / taps.sum()):
            images.add_(padded.narrow(axis, start, images.shape[axis]), alpha=tap)
    return images


def weaving(pictures: Tensor, dice: Dice) -> Tensor:
    """Film that is unsteady in the gate, and now and then jumps."""
    frames, _, height, width = pictures.shape
    shifts = dice.scale(0.15, 1.5) * dice.normal(frames, 2, 1, 1)
    shifts[dice.whole(0, frames - 1)] *= dice.pick((1, 1, 5))
    return warp(pictures, shifts.expand(-1, -1, height, width), outside="reflection")


def shimmering(pictures: Tensor, dice: Dice) -> Tensor:
    """Crisp detail that no flow quite follows, as aliasing, leaves or a crowd give."""
    frames, _, height, width = pictures.shape
    shifts = dice.scale(0.05, 0.5) * dice.field(frames, 2, (height, width), dice.scale(2, 14))
    moved = warp(pictures, shifts, outside="reflection")
    return (moved + dice.between(0, 1.5) * (moved - defocused(moved, 0.8))).clamp_(0, 1)


def photographed(pictures: Tensor, dice: Dice) -> Tensor:
    """Through a lens onto film or a sensor: focus, tone, flicker and grain."""
    frames, _, height, width = pictures.shape
    if dice.chance(0.4):
        tint = 1 + dice.chance(0.3) * 0.2 * dice.normal(3, 1, 1)
        pictures = pictures.mean(1, keepdim=True) * tint
    pictures = defocused(pictures, dice.scale(0.2, 1.6))
    if dice.chance(0.1):  # one frame that shook in the gate
        jolted = dice.whole(0, frames - 1)
        pictures[jolted] = defocused(pictures[jolted][None], dice.scale(0.8, 2.5))[0]
    pictures = pictures.clamp(min=0) ** dice.scale(0.6, 1.3) * dice.between(0.6, 1.1)
    if dice.chance(0.55):
        flicker = dice.scale(0.005, 0.12) * dice.normal(frames, 1, 1, 1)
        mottle = dice.scale(0.003, 0.04) * dice.field(
            frames, 1, (height, width), dice.scale(25, 150)
        )
        pictures = pictures * (1 + flicker + mottle * dice.chance(0.6))
    if dice.chance(0.04):
        flash = dice.whole(0, frames - 1)
        pictures[flash] = pictures[flash] * dice.between(1.2, 2) + dice.between(0, 0.2)
    if dice.chance(0.8):
        grain = dice.normal(frames, 3 if dice.chance(0.15) else 1, height, width)
        grain = defocused(grain, dice.scale(0.3, 1.3))
        pictures = pictures + grain * (dice.scale(0.5, 7) / 255 / grain.std())
    return pictures.clamp(0, 1)


def bordered(pictures: Tensor, dice: Dice) -> Tensor:
    """The edge of the gate, which may shake, and perhaps perforations beside it."""
    frames, _, height, width = pictures.shape
    shake = dice.scale(0.05, 2) * dice.normal(frames, 2, 1, 1)
    x = torch.arange(width) + shake[:, :1]
    y = torch.arange(height)[:, None] + shake[:, 1:]
    margin, hardness = dice.between(2, 40), dice.scale(0.6, 4)
    ragged = dice.scale(0.05, 1) * dice.field(frames, 1, (height, 1), 30)
    inside = (hardness * (x + ragged - margin)).sigmoid()
    rim = dice.between(-0.15, 0.3) * (1 - (x - margin - 2).abs() / dice.between(1, 4)).clamp(min=0)
    pictures = (pictures + dice.chance(0.6) * rim).clamp(0, 1)
    inside = inside * (hardness * (y - dice.between(-20, 25))).sigmoid()
    pictures = torch.lerp(torch.full_like(pictures, dice.between(0, 0.1)), pictures, inside)
    if dice.chance(0.3):
        pitch = dice.between(40, 90)
        hole = torch.minimum(
            0.3 * margin - (x - margin / 2).abs(), pitch / 5 - (y % pitch - pitch / 2).abs()
        )
        pictures = torch.lerp(pictures, torch.tensor(0.85), (hardness * hole).sigmoid())
    return pictures.flip([axis for axis in (-1, -2) if dice.chance(0.5)])


def cadence(frames: int, dice: Dice) -> Tensor:
    """``(2, T, T)``: each picture's share in each frame, for the even rows and for the odd."""
    time, shares = torch.arange(frames), torch.eye(frames)
    style = dice.between(0, 1)
    if style < 0.82:
        return torch.stack([shares, shares])
    at = time * dice.between(0.6, 0.92) + dice.between(0, 0.5)
    if style < 0.92:  # blended
        return (1 - (at[:, None] - time).abs()).clamp(min=0).expand(2, -1, -1)
    if style < 0.94:  # repeats that the detector has not noticed
        return shares[at.long()].expand(2, -1, -1)
    fields = 2 * time + torch.tensor([[0], [1]]) + dice.whole(0, 4)  # 3:2 pulldown
    return shares[(fields * 0.4).long()]


def transferred(pictures: Tensor, shares: Tensor) -> Tensor:
    """With that `cadence`."""
    frames = torch.empty_like(pictures)
    for parity in (0, 1):
        frames[..., parity::2, :] = torch.tensordot(shares[parity], pictures[..., parity::2, :], 1)
    return frames


def encoded(pictures: Tensor, dice: Dice) -> Tensor:
    """Perhaps sharpen the frames, round them to 8 bits, and usually pass them through H.264."""
    if dice.chance(0.25):
        halo = pictures - defocused(pictures, dice.between(0.7, 1.5))
        pictures = pictures + dice.between(0.2, 1) * halo
    levels = (255 * pictures).round().clamp(0, 255).byte()
    if dice.chance(0.2):
        return levels / 255
    file = io.BytesIO()
    options = {"crf": str(dice.whole(13, 27)), "preset": "veryfast", "threads": "1"}
    options["x264-params"] = "cpu-independent=1"  # or its output can vary from run to run
    with av.open(file, "w", format="h264") as video:
        stream = video.add_stream("libx264", 25, options=options)
        stream.height, stream.width = levels.shape[-2:]
        for picture in levels.movedim(1, -1).contiguous().numpy():
            video.mux(stream.encode(av.VideoFrame.from_ndarray(picture, format="rgb24")))
        video.mux(stream.encode())
    with av.open(io.BytesIO(file.getvalue()), "r", format="h264") as video:
        decoded = [frame.to_ndarray(format="rgb24") for frame in video.decode(video=0)]
    return torch.from_numpy(np.stack(decoded)).movedim(-1, 1).contiguous() / 255
