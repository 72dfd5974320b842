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
_STILL = 2.0  # times the frame's usual spread among the neighbours
_LEAST_AREA = 4  # pixels in a speck
_BORDER = 12  # pixels at the frame's edge that are left out
_REPEAT = 0.3  # of the clip's usual change: with less, a frame repeats the last


class Criteria(NamedTuple):
    """What a speck must be to be listed."""

    by_its_peak: bool  #: its contrast is that of its middle, and not its mean
    over_grain: float  #: times the usual residual, by which it must stand out as well
    plain: float  #: levels a pixel: the steepest slope of the scene around it
    slip: int  #: pixels within which the same in another frame makes it part of the scene
    may_show_twice: bool  #: one other frame may have it, as where a transfer has blended frames


#: For scoring, which needs a list that is beyond doubt.
CLEAR = Criteria(by_its_peak=False, over_grain=4.0, plain=4.0, slip=3, may_show_twice=False)
#: For calibrating, which needs the faint and crowded dirt of the dirtiest films too.
FAINT = Criteria(by_its_peak=True, over_grain=3.0, plain=6.0, slip=1, may_show_twice=True)


class Speck(NamedTuple):
    frame: int
    pixels: tuple[np.ndarray, ...]  #: rows and columns
    behind: np.ndarray  #: the grey that the frames around show there

    def contrast(self, video: np.ndarray) -> float:
        return abs(float((video[self.frame][self.pixels].mean(-1) - self.behind).mean()))


def specks_in(video: np.ndarray, criteria: Criteria = CLEAR) -> Iterator[Speck]:
    """List the specks in ``(T, H, W, 3)`` bytes."""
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
        yield from _in_frame(number, grey[number], lit, criteria)


def _in_frame(
    number: int, grey: np.ndarray, others: np.ndarray, asked: Criteria
) -> Iterator[Speck]:
    behind = np.median(others, 0)
    residual = ndimage.uniform_filter(grey - behind, 2)
    spread = ndimage.uniform_filter(np.median(np.abs(others - behind), 0), 7)
    slope = ndimage.maximum_filter(ndimage.gaussian_gradient_magnitude(behind, 1.5), 7)
    quiet = np.zeros(grey.shape, bool)
    inner = (slice(_BORDER, -_BORDER),) * 2
    quiet[inner] = ((spread <= _STILL * np.median(spread) + 0.5) & (slope < asked.plain))[inner]
    grain = 1.48 * float(np.median(np.abs(residual)))
    for sign in (1, -1):
        # Texture that is not quite registered shows in the two nearest frames too, a little aside.
        echoes = ndimage.uniform_filter(sign * (others[:2] - behind), (1, 2, 2))
        echoes = echoes.min(0) if asked.may_show_twice else echoes.max(0)
        echoes = ndimage.maximum_filter(echoes, 2 * asked.slip + 1)
        labels, _ = ndimage.label(
            sign * residual > max(_RIM_CONTRAST, asked.over_grain * grain / 2)
        )
        for pixels in ndimage.value_indices(labels, ignore_value=0).values():
            if len(pixels[0]) < _LEAST_AREA or not quiet[pixels].all():
                continue
            peak = (sign * residual[pixels]).max()
            contrast = peak if asked.by_its_peak else sign * (grey[pixels] - behind[pixels]).mean()
            is_alone = echoes[pixels].max() < peak / 2
            if contrast >= max(_CONTRAST, asked.over_grain * grain) and is_alone:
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
