"""Listing the real specks of an old film, with no help from the detector that is to be scored.

A speck is what one frame shows, in a still and plain place, and the frames around it do not. So
dirt on edges and on motion is left out, and a few entries are not dirt.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

# Set by judgement and checked by eye on five films.
_NEIGHBOURS = 12  # unique frames whose median a frame is compared with
_CONTRAST = 10.0  # levels by which a speck must stand out
_RIM_CONTRAST = 5.0  # levels at which its outline is drawn
_OVER_GRAIN = 4.0  # times the usual residual, that a speck must stand out as well
_STILL = 2.0  # times the frame's usual spread among the neighbours
_PLAIN = 4.0  # levels a pixel
_LEAST_AREA = 4  # pixels in a speck
_BORDER = 12  # pixels at the frame's edge that are left out
_SLIP = 3  # pixels within which the same in another frame makes it part of the scene
_REPEAT = 0.3  # of the clip's usual change: with less, a frame repeats the last


class Speck(NamedTuple):
    frame: int
    pixels: tuple[np.ndarray, ...]  #: rows and columns
    behind: np.ndarray  #: the grey that the frames around show there

    def contrast(self, video: np.ndarray) -> float:
        return abs(float((video[self.frame][self.pixels].mean(-1) - self.behind).mean()))


def specks_in(video: np.ndarray) -> Iterator[Speck]:
    """``video`` is ``(T, H, W, 3)`` bytes."""
    grey = video.mean(-1, dtype=np.float32)
    unique = _unique_frames(grey)
    spectra = {number: _spectrum(grey[number]) for number in unique}
    for place, number in enumerate(unique):
        nearest = sorted(range(len(unique)), key=lambda other: abs(other - place))
        others = [unique[other] for other in nearest[1 : _NEIGHBOURS + 1]]
        if len(others) < _NEIGHBOURS:
            return
        shifts = (_shift(spectra[number], spectra[other]) for other in others)
        moved = [np.roll(grey[n], shift, (0, 1)) for n, shift in zip(others, shifts, strict=True)]
        lit = np.stack([_lit_like(frame, grey[number]) for frame in moved])
        yield from _in_frame(number, grey[number], lit)


def _in_frame(number: int, grey: np.ndarray, others: np.ndarray) -> Iterator[Speck]:
    behind = np.median(others, 0)
    residual = ndimage.uniform_filter(grey - behind, 2)
    spread = ndimage.uniform_filter(np.median(np.abs(others - behind), 0), 7)
    slope = ndimage.maximum_filter(ndimage.gaussian_gradient_magnitude(behind, 1.5), 7)
    quiet = np.zeros(grey.shape, bool)
    inner = (slice(_BORDER, -_BORDER),) * 2
    quiet[inner] = ((spread <= _STILL * np.median(spread) + 0.5) & (slope < _PLAIN))[inner]
    grain = 1.48 * float(np.median(np.abs(residual)))
    for sign in (1, -1):
        # Texture that is not quite registered shows in the two nearest frames too, a little aside.
        echoes = ndimage.uniform_filter(sign * (others[:2] - behind), (1, 2, 2)).max(0)
        echoes = ndimage.maximum_filter(echoes, 2 * _SLIP + 1)
        labels, _ = ndimage.label(sign * residual > max(_RIM_CONTRAST, _OVER_GRAIN * grain / 2))
        for pixels in ndimage.value_indices(labels, ignore_value=0).values():
            if len(pixels[0]) < _LEAST_AREA or not quiet[pixels].all():
                continue
            contrast = sign * (grey[pixels] - behind[pixels]).mean()
            is_alone = echoes[pixels].max() < (sign * residual[pixels]).max() / 2
            if contrast >= max(_CONTRAST, _OVER_GRAIN * grain) and is_alone:
                yield Speck(number, pixels, behind[pixels])


def _unique_frames(grey: np.ndarray) -> list[int]:
    detail = grey - ndimage.uniform_filter(grey, (1, 5, 5))  # which flicker hardly changes
    changes = np.abs(np.diff(detail, axis=0)).mean((1, 2))
    is_new = changes > _REPEAT * np.percentile(changes, 75) if len(changes) else changes
    return [0, *(np.flatnonzero(is_new) + 1).tolist()]


def _spectrum(grey: np.ndarray) -> np.ndarray:
    window = np.outer(np.hanning(len(grey)), np.hanning(grey.shape[1]))
    detail = ndimage.gaussian_filter(grey, 1) - ndimage.gaussian_filter(grey, 4)
    return np.fft.fft2(detail * window)


def _shift(own: np.ndarray, other: np.ndarray) -> tuple[int, ...]:
    """The peak of the cross-correlation, which undoes the weave of the film in the gate."""
    correlation = np.fft.ifft2(own * other.conj()).real
    return tuple(map(int, np.unravel_index(correlation.argmax(), correlation.shape)))


def _lit_like(other: np.ndarray, own: np.ndarray) -> np.ndarray:
    """Flicker is smooth, and a speck has little say in it."""
    other = other * (own.mean() / max(other.mean(), 1))
    return other + ndimage.uniform_filter(np.clip(own - other, -_CONTRAST, _CONTRAST), 41)
