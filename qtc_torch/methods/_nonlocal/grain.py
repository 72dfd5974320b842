"""Giving a fill the grain of the film around it, so that it does not show as a smooth spot.

A fill is an average, and has little grain. The film's own is what is left of a flat place when
the next frame is moved onto it and taken away. Blocks of that are laid over the holes.
"""

import torch
from einops import rearrange
from torch import Tensor

from ..._vision.filters import detail
from ..._vision.flow import warp
from ..._vision.morphology import true_indices
from ..._vision.motion import CELL, Motion
from ..._vision.tracking import unravelled

# Tuned on three early films and on synthetic grain.
_VISIBLE = 2.5 / 255  # RMS
_INCOHERENT = 0.75  # grain is at least this share of the detail in its block
_EVEN = 1.7  # and at most this many times the detail in the flattest blocks
_AMOUNT = 0.75  # the fill has the rest
_BLOCK = 8  # pixels a side of a sample of grain
_CROP = 192  # pixels a side of the middle of the frame, from which samples are taken
_PAIRS = 3  # pairs of frames that are sampled
_FEWEST_BLOCKS = 16  # samples that it takes to add any grain
_QUIET = 0.3  # the share of the blocks, flattest first, that serve as samples


def add_grain(video: Tensor, known: Tensor, holes: Tensor, motion: Motion) -> bool:
    """Add grain to the ``holes`` of ``(T, H, W, 3)`` in place, and say whether it has any."""
    samples = _grain_samples(video, known, motion)
    if samples is not None:
        lay_grain(video, holes, samples)
    return samples is not None


def grain_in(residuals: Tensor, known: Tensor) -> Tensor | None:
    """Take samples of any visible grain from ``(T, H, W)`` frames, less their still background."""
    rows, columns = (side // _BLOCK * _BLOCK for side in known.shape[1:])
    grain, usable = (_blocks(part[:, :rows, :columns]) for part in (detail(residuals), known))
    grain = grain[usable.amin(1) > 0]
    if (count := int(_QUIET * len(grain))) < _FEWEST_BLOCKS:
        return None
    energies, quiet = grain.square().mean(1).topk(count, largest=False)
    return grain.index_select(0, quiet) if bool(energies.mean() > _VISIBLE**2) else None


def lay_grain(video: Tensor, holes: Tensor, samples: Tensor) -> None:
    """Scatter ``(N, 64)`` blocks of grain over the holes, in place."""
    pixels = true_indices(holes)
    frame, row, column = unravelled(pixels, holes.shape)
    # Large primes scatter the blocks, the same way on every run and device.
    block = (frame * 7919 + row // _BLOCK * 104_729 + column // _BLOCK * 1_299_709) % len(samples)
    grain = samples.take((block * _BLOCK + row % _BLOCK) * _BLOCK + column % _BLOCK)
    video.index_put_((frame, row, column), video[frame, row, column] + _AMOUNT * grain[:, None])


def _grain_samples(video: Tensor, known: Tensor, motion: Motion) -> Tensor | None:
    length, height, width = known.shape
    rows, columns = (min(side // _BLOCK * _BLOCK, _CROP) for side in (height, width))
    if length < 3 or rows * columns < 2 * _FEWEST_BLOCKS * _BLOCK**2:
        return None
    top, left = (margin // 2 // CELL * CELL for margin in (height - rows, width - columns))
    box = slice(top, top + rows), slice(left, left + columns)
    crop = slice(None), *box
    layers = torch.stack([video[crop].mean(-1), known[crop].to(video.dtype)], 1)
    # Two frames apart, as the next one may be a repeat.
    step = max((length - 2) // _PAIRS, 1)
    firsts = list(range(0, length - 2, step))[:_PAIRS]
    here, there = layers[:-2:step][:_PAIRS], layers[2::step][:_PAIRS]
    moved = warp(there, motion.within(box).across_two(firsts), "nearest")
    own, other = _blocks(detail(here[:, 0])), _blocks(detail(moved[:, 0]))
    grain = (own - other) / 2**0.5
    energy, own_energy = grain.square().mean(1), own.square().mean(1)
    usable = (_blocks(here[:, 1] * moved[:, 1]).amin(1) > 0) & (own_energy > 0)
    count = int(_QUIET * int(usable.count_nonzero()))
    if count < _FEWEST_BLOCKS:
        return None
    quiet = own_energy.masked_fill(~usable, torch.inf).topk(count, largest=False).indices
    level = energy.take(quiet).mean()
    quietest = own_energy.take(quiet)
    # Motion that was not followed leaves a residue too, but grain reaches the flattest places.
    everywhere = level < _EVEN**2 * quietest[: count // 8].mean()
    grainy = everywhere & (level > _VISIBLE**2) & (level > _INCOHERENT**2 * quietest.mean())
    return grain.index_select(0, quiet) if bool(grainy) else None


def _blocks(images: Tensor) -> Tensor:
    return rearrange(images, "n (h a) (w b) -> (n h w) (a b)", a=_BLOCK, b=_BLOCK)
