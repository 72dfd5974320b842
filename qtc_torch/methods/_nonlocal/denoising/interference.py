"""Interference: stripes of one frequency that lie over the whole picture, with a phase that runs.

They are a narrow peak in the spectrum of a whole frame, which a small block cannot resolve. A shirt
or a fence makes such a peak too, but it covers a part of the picture, or moves as the scene does,
or has the harmonics of sharp bars.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from ...._vision.filters import blur
from ...._vision.flow import flow_between
from ...._vision.opponent import tone_of

# Tuned on stripes over thirty shots, and on the same shots with fences, and with neither.
_PROMINENCE = 30.0  # times the power around it that a peak must have
_APART = 3  # bins on each side within which a peak is the highest
_LOWEST = 0.03  # cycles a pixel: broader bands cannot be told from the scene
_MOST = 8  # peaks that are tried
_SAME_DIRECTION = 0.03  # radians within which two peaks are harmonics of one set of bars
_HARMONIC = 0.003  # of a peak's power, from which one in its direction counts
_NODES = 5  # places along each side at which the stripes' strength and phase are measured
_FAINTEST = 0.7 / 255  # of white: the amplitude of stripes worth removing
_WEAK_SHARE = 0.2  # of the picture, in which they may be faint, as in a highlight that is clipped
_EVEN = 0.6  # of their usual amplitude, which the rest must have
_OWN_MOTION = 0.6  # radians a frame by which their phase must leave the scene's motion


def interference_in(peaks: np.ndarray, runs: Sequence[tuple[Tensor, Tensor]]) -> Tensor:
    """Choose the ``(K, 2)`` frequencies of any interference, among the `highest_peaks`.

    Each run is consecutive frames: ``(3, T, H, W)`` planes with no holes, and where they are known.
    """
    peaks = peaks[peaks[:, 3] > math.log(_PROMINENCE)]
    angles, powers = np.arctan2(peaks[:, 0], peaks[:, 1]), peaks[:, 2]
    in_line = np.abs(np.sin(angles - angles[:, None])) < _SAME_DIRECTION
    is_alone = (in_line & (powers - powers[:, None] > math.log(_HARMONIC))).sum(1) == 1
    lone = peaks[is_alone, :2]
    found = [_is_interference(torch.from_numpy(one).to(runs[0][0]), runs) for one in lone]
    return torch.from_numpy(lone[np.array(found, bool)])


def stripes_in(planes: Tensor, known: Tensor, frequency: Tensor) -> Tensor:
    """Give the part of ``(3, T, H, W)`` planes that is stripes of this frequency."""
    down, across = (
        (_bells(size, planes) / _bells(size, planes).sum(0)) * _wave(size, cycles)
        for size, cycles in zip(planes.shape[-2:], frequency, strict=True)
    )
    return (down.T @ _amplitudes(planes, known, frequency) @ across).real


def _amplitudes(planes: Tensor, known: Tensor, frequency: Tensor) -> Tensor:
    """Measure the stripes' complex amplitude around each node, as ``(3, T, nodes, nodes)``."""
    # The taper keeps the picture's broad shapes from leaking in at its edges.
    down, across = (_bells(size, planes) * _taper(size, planes) for size in planes.shape[-2:])
    shares = down @ known @ across.T
    height, width = planes.shape[-2:]
    down, across = down * _wave(height, -frequency[0]), across * _wave(width, -frequency[1])
    seen = planes - planes.mean((2, 3), keepdim=True)
    sums = down @ torch.complex(seen @ across.real.T, seen @ across.imag.T)
    return 2 * sums / shares.clamp(min=0.1 * shares.amax() + 1e-9)


def highest_peaks(runs: Sequence[Tensor]) -> Tensor:
    """Find the narrow peaks in the spectrum of the differences between ``(3, T, H, W)`` frames.

    Each has its cycles a row and a column, its log power, and that over its surroundings.
    """
    height, width = runs[0].shape[-2:]
    runs = [planes for planes in runs if planes.shape[-2:] == (height, width)]
    window = _taper(height, runs[0])[:, None] * _taper(width, runs[0])
    changes = (change for planes in runs for change in planes.diff(dim=1).unbind(1))
    power = sum(
        (torch.fft.fft2(one * window).abs().square_().sum(0) for one in changes), 0 * window
    )
    power = torch.fft.fftshift(power).add_(1e-12).log_()
    around = blur(power[None], 4 * _APART**2)[0]
    rows, columns = (
        torch.fft.fftshift(torch.fft.fftfreq(size, dtype=power.dtype, device=power.device))
        for size in (height, width)
    )
    # The spectrum is symmetric, so half of it is enough.
    is_sought = (columns > 0) | ((columns == 0) & (rows[:, None] > 0))
    # A frequency near 0 or ½ each way is its own mirror image, and has no phase of its own.
    from_a_mirror = ((2 * cycles - (2 * cycles).round()) / 2 for cycles in (rows[:, None], columns))
    is_sought &= torch.hypot(*from_a_mirror) > _LOWEST
    is_peak = power == max_pool2d(power[None], 2 * _APART + 1, 1, _APART)[0]
    heights, at = ((power - around) * (is_peak & is_sought)).flatten().topk(_MOST)
    row, column = at // width, at % width

    def vertex(before: Tensor, after: Tensor) -> Tensor:
        """Give the top of the parabola through three bins, in bins from the middle one."""
        return (after - before) / (2 * (2 * power[row, column] - before - after) + 1e-6)

    down = vertex(power[row - 1, column], power[(row + 1) % height, column])
    across = vertex(power[row, column - 1], power[row, (column + 1) % width])
    cycles = rows[row] + down / height, columns[column] + across / width
    return torch.stack([*cycles, power[row, column], heights], 1)


def _is_interference(frequency: Tensor, runs: Sequence[tuple[Tensor, Tensor]]) -> bool:
    amplitudes = [_amplitudes(planes, known, frequency) for planes, known in runs]
    strengths = torch.cat(amplitudes, 1).abs().square().mean((0, 1)).sqrt().flatten()
    usual = strengths.median()
    if usual < _FAINTEST or strengths.quantile(_WEAK_SHARE) < _EVEN * usual:
        return False
    (planes, known), own = runs[0], amplitudes[0]
    turns = (own[:, 1:] * own[:, :-1].conj()).sum((0, 2, 3))
    bare = tone_of(planes[0] - stripes_in(planes[:1], known, frequency)[0])
    both = torch.stack([bare, known], 1)
    flow = flow_between(both[:-1], both[1:], skip=1).flatten(2).median(2).values
    beside_the_scene = (turns * _wave(2, flow @ frequency)[..., 1]).angle()
    return bool(beside_the_scene.abs().mean() > _OWN_MOTION)


def _wave(size: int, cycles: Tensor) -> Tensor:
    steps = torch.arange(size, dtype=cycles.dtype, device=cycles.device)
    return torch.exp(2j * torch.pi * cycles[..., None] * steps)


def _bells(size: int, like: Tensor) -> Tensor:
    """Give each node's ``(nodes, size)`` Gaussian weights."""
    places = (torch.arange(size, dtype=like.dtype, device=like.device) + 0.5) * (_NODES / size)
    nodes = torch.arange(_NODES, dtype=like.dtype, device=like.device) + 0.5
    return (-(places - nodes[:, None]).square()).exp()


def _taper(size: int, like: Tensor) -> Tensor:
    return torch.hann_window(size + 2, False, dtype=like.dtype, device=like.device)[1:-1]
