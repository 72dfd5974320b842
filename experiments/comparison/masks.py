"""Which pixels a cell's method gets to see, and which of them are wrong."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

import qtc_torch as qtc

from ..clips import Clip
from ..internals import MaskFile, open_source

Shape = tuple[int, ...]


def of_protocol(shape: Shape, rate: float, seed: int, per_channel: bool = False) -> np.ndarray:
    """The draw behind every stored row that names no mask. It must never change."""
    return np.random.default_rng(seed).random(shape[: 3 + per_channel]) < rate


def _pixels(shape: Shape, rate: float, seed: int) -> np.ndarray:
    return qtc.damage.random_pixels(shape, rate, seed=seed)


def _tubes(shape: Shape, rate: float, seed: int) -> np.ndarray:
    return _pixels((1, *shape[1:]), rate, seed).repeat(shape[0], 0)


def _blocks(shape: Shape, rate: float, seed: int) -> np.ndarray:
    return qtc.damage.lost_blocks(shape, 1 - rate, seed=seed)


def _rows(shape: Shape, rate: float, seed: int) -> np.ndarray:
    return _pixels((*shape[:2], 1), rate, seed).repeat(shape[2], 2)


def _frames(shape: Shape, rate: float, seed: int) -> np.ndarray:
    """A clip has so few frames that a draw for each would miss the rate by far."""
    kept = max(round(rate * shape[0]), 1)
    lost = np.random.default_rng(seed).permutation(shape[0])[kept:]
    return qtc.damage.dropped_frames(shape, lost.tolist())


KINDS: dict[str, Callable[[Shape, float, int], np.ndarray]] = {
    "pixels": _pixels,
    "tubes": _tubes,
    "blocks": _blocks,
    "rows": _rows,
    "frames": _frames,
}


def with_outliers(
    video: np.ndarray, share: float, white: float, seed: int, grey: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Replace a share of the pixels by uniformly random colours. Gives the video, and where."""
    generator = np.random.default_rng([seed, 2])  # the mask and the noise have other streams
    wrong = generator.random(video.shape[:3]) < share
    levels = white if video.dtype.kind == "f" else white + 1
    colours = generator.random((np.count_nonzero(wrong), 1 if grey else 3)) * levels
    corrupted = video.copy()
    corrupted[wrong] = colours
    return corrupted, wrong


def read(path: Path, clip: Clip, clip_path: Path) -> np.ndarray:
    """A file's mask for a clip. As in the literature, white or 1 is a pixel that is observed."""
    if not path.exists():
        raise ValueError(f"--mask takes {', '.join(KINDS)} or a file, and there is no {path}")
    length = len(clip.video)
    file = MaskFile(path, open_source(clip_path, frames=slice(0, length), **clip.layout), None)
    file.check_length(length)
    frames = zip(file.frames(white_is_missing=False), range(length), strict=False)
    missing = np.stack(np.broadcast_arrays(*(frame for frame, _ in frames)))
    if missing.all():
        raise ValueError(f"the mask {path} observes nothing: white or 1 marks a known pixel")
    return ~(missing[..., 0] if missing.shape[-1] == 1 else missing)
