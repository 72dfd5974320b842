"""One clip, sample rate, seed and method: solving it, and storing the row that results."""

import hashlib
import json
import time
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

import qtc_torch as qtc

from .clips import Clip
from .entries import Entry
from .internals import device_name, quantised, staged, synchronize, white_level

FORMAT = 1

Row = dict[str, Any]


@dataclass(frozen=True)
class Cell:
    clip: Clip
    sample_rate: float
    seed: int
    method: str
    entry: Entry
    per_channel: bool = False  #: each channel has a mask of its own
    noise: float = 0.0  #: σ added to what is observed, in 8-bit levels

    @property
    def identity(self) -> Row:
        return {
            "clip": self.clip.name,
            "shape": list(self.clip.video.shape[:3]),
            "data": self.clip.digest,
            "sample_rate": self.sample_rate,
            "seed": self.seed,
            "method": self.method,
            "options": self.entry.options,
            "version": qtc.__version__,
            **({"per_channel": True} if self.per_channel else {}),
            **({"noise": self.noise} if self.noise else {}),
        }

    @property
    def key(self) -> str:
        text = json.dumps(self.identity, sort_keys=True, default=_plain)
        return hashlib.sha256(text.encode()).hexdigest()[:20]

    @property
    def observed(self) -> np.ndarray:
        shape = self.clip.video.shape
        if self.per_channel:
            return np.random.default_rng(self.seed).random(shape) < self.sample_rate
        return qtc.damage.random_pixels(shape, self.sample_rate, seed=self.seed)

    @property
    def damaged(self) -> np.ndarray:
        """With noise it is float32, and not clipped."""
        video = self.clip.video
        if self.noise:
            # Not the mask's stream of numbers, to which the noise would be tied.
            draws = np.random.default_rng([self.seed, 1]).standard_normal(video.shape, np.float32)
            video = video.astype(np.float32) + draws * np.float32(self.noise * self.white / 255)
        return video * self.observed.reshape(*video.shape[:3], -1)

    @property
    def white(self) -> float:
        return white_level(self.clip.video.dtype, float(self.clip.video.max()))

    def as_stored(self, video: np.ndarray) -> np.ndarray:
        """In the clip's own type, as a file would hold it."""
        dtype = self.clip.video.dtype
        return (
            video
            if dtype.kind == "f" or video.dtype == dtype
            else quantised(video.clip(0, self.white), 8 * dtype.itemsize, self.white)
        )


def solve(cell: Cell, device: torch.device) -> tuple[Row, np.ndarray | None]:
    """The cell's row and video. A failure is a row too, with ``error`` in place of scores."""
    row = {
        "format": FORMAT,
        **cell.identity,
        "device": device_name(device),
        "torch": torch.__version__,
    }
    truth, damaged, observed = cell.clip.video, cell.damaged, cell.observed
    reference = torch.from_numpy(truth).to(device, torch.float32)
    white = cell.white
    curve, scoring, began = [], 0.0, time.perf_counter()

    def watch(iteration: int, estimate: torch.Tensor) -> None:
        nonlocal scoring
        synchronize(device)
        now = time.perf_counter()
        if estimate.shape == reference.shape:  # a clip too large for the device comes in tiles
            errors = (estimate.clamp(0, white) - reference).div_(white).square_().mean((1, 2, 3))
            curve.append(
                [now - began - scoring, float(-10 * errors.clamp(min=1e-12).log10().mean())]
            )
        scoring += time.perf_counter() - now

    try:
        with warnings.catch_warnings(action="ignore", category=qtc.ConvergenceWarning):
            result = cell.entry.run(
                damaged, observed, device=device, callback=watch, **cell.entry.options
            )
        seconds = time.perf_counter() - began - scoring
        video = cell.as_stored(result.video)
        scores = {name: getattr(qtc, name)(video, truth) for name in ("psnr", "assim", "ssim")}
    except Exception as error:  # whatever one method does, the others still run
        return row | {"error": f"{type(error).__name__}: {error}"}, None
    outcome = {"seconds": seconds, "iterations": result.iterations, "converged": result.converged}
    changes = [record.change for record in result.history]
    return row | scores | outcome | {"curve": curve, "changes": changes}, video


class Store:
    """``<key>.json`` and ``<key>.npz`` for each cell, so that ranks never write the same file."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        folder.mkdir(parents=True, exist_ok=True)

    def row(self, cell: Cell) -> Row | None:
        path = self.folder / f"{cell.key}.json"
        try:
            row = json.loads(path.read_bytes())
        except (FileNotFoundError, ValueError):
            return None
        return checked_row(row, path)

    def finished(self, cell: Cell) -> bool:
        row = self.row(cell)
        return row is not None and "error" not in row

    def video(self, cell: Cell) -> np.ndarray | None:
        path = self.folder / f"{cell.key}.npz"
        return qtc.read_video(path).numpy() if path.exists() else None

    def save(self, cell: Cell, row: Row, video: np.ndarray | None) -> None:
        if video is not None:
            qtc.write_video(self.folder / f"{cell.key}.npz", video, overwrite=True)
        with staged(self.folder / f"{cell.key}.json", overwrite=True) as temporary:
            temporary.write_text(json.dumps(row, default=_plain))


def checked_row(row: Any, origin: Path) -> Row:
    found = row.get("format") if isinstance(row, dict) else None
    if found != FORMAT:
        raise ValueError(f"{origin} has result format {found}; this release reads {FORMAT}")
    return row


def _plain(value: Any) -> Any:
    """Options that JSON cannot hold, such as a transform matrix or a penalty."""
    return value.tolist() if hasattr(value, "tolist") else repr(value)
