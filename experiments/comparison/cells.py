"""One clip, sample rate, seed and method: solving it, and storing the row that results."""

import contextlib
import hashlib
import json
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch

import qtc_torch as qtc

from ..clips import Clip, digest_of
from ..internals import (
    Iterate,
    Parameters,
    Routing,
    device_name,
    quantised,
    routed,
    staged,
    synchronize,
    traced,
)
from . import masks, routes
from .entries import Entry
from .traces import Trace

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
    mask: str = "pixels"  #: one of `masks.KINDS`, or the name of the file that gave ``fixed``
    fixed: np.ndarray | None = field(default=None, compare=False)
    changes: dict[str, Any] = field(default_factory=dict)  #: to the entry, for its label
    outliers: float = 0.0  #: the share of the pixels that are replaced by random colours

    @cached_property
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
            **({"outliers": self.outliers} if self.outliers else {}),
            **({"cube": True} if self.clip.is_cube else {}),
            **({"peak": self.clip.peak} if self.clip.divisor or self.clip.given_peak else {}),
            **({"code": self.entry.code} if self.entry.code else {}),
            **self._mask_identity(),
        }

    def _mask_identity(self) -> Row:
        """Any mask but the protocol's own is known by its pixels, whatever made it."""
        shape, observed = self.clip.video.shape, self.observed
        usual = masks.of_protocol(shape, self.sample_rate, self.seed, self.per_channel)
        if self.mask == "pixels" and np.array_equal(observed, usual):
            return {}
        return {"mask": self.mask, "observed": digest_of(observed)}

    @property
    def key(self) -> str:
        text = json.dumps(self.identity, sort_keys=True, default=_plain)
        return hashlib.sha256(text.encode()).hexdigest()[:20]

    @property
    def observed(self) -> np.ndarray:
        shape = self.clip.video.shape
        if self.fixed is not None:
            return self.fixed
        if self.per_channel:
            return masks.of_protocol(shape, self.sample_rate, self.seed, per_channel=True)
        return masks.KINDS[self.mask](shape, self.sample_rate, self.seed)

    @property
    def damaged(self) -> np.ndarray:
        """With noise it is float32, and not clipped."""
        video, is_cube = self.clip.video, self.clip.is_cube
        if self.noise:
            # Not the mask's stream of numbers, to which the noise would be tied.
            shape = *video.shape[:3], 1 if is_cube else 3
            draws = np.random.default_rng([self.seed, 1]).standard_normal(shape, np.float32)
            video = video.astype(np.float32) + draws * np.float32(self.noise * self.white / 255)
        if self.outliers:
            video, _ = masks.with_outliers(video, self.outliers, self.white, self.seed, is_cube)
        return video * self.observed.reshape(*video.shape[:3], -1)

    @property
    def white(self) -> float:
        return self.clip.white

    def labelled(self, row: Row) -> Row:
        """A stored row serves every command that comes to its options, so it has no label."""
        return row | ({"set": self.changes} if self.changes else {})

    def as_stored(self, video: np.ndarray) -> np.ndarray:
        """In the clip's own type, as a file would hold it."""
        dtype = self.clip.video.dtype
        if dtype.kind == "f" or video.dtype == dtype:
            return video.astype(dtype, copy=False)
        return quantised(video.clip(0, self.white), 8 * dtype.itemsize, self.white)


def solve(cell: Cell, device: torch.device) -> tuple[Row, np.ndarray | None]:
    """The cell's row and video. A failure is a row too, with ``error`` in place of scores."""
    row: Row = {
        "format": FORMAT,
        **cell.identity,
        "peak": cell.clip.peak,
        "device": device_name(device),
        "torch": torch.__version__,
    }
    damaged, observed, watcher = cell.damaged, cell.observed, _Watcher(cell, device)
    try:
        with (
            warnings.catch_warnings(action="ignore", category=qtc.ConvergenceWarning),
            traced(watcher.trace_iterate),
            routed(watcher.routing),
        ):
            result = cell.entry.run(
                damaged, observed, device=device, callback=watcher.score, **cell.entry.options
            )
        seconds, video = watcher.seconds(), cell.as_stored(result.video)
        for name in ("psnr", "assim", "ssim"):
            row[name] = getattr(qtc, name)(video, cell.clip.video, peak=cell.clip.scaled_peak)
    except (Exception, SystemExit) as error:  # whatever one method does, the others still run
        return row | {"error": f"{type(error).__name__}: {error}"}, None
    row |= {"seconds": seconds, "iterations": result.iterations, "converged": result.converged}
    row |= routes.row_fields(watcher.routing.taken)
    row |= {"curve": watcher.curve, "changes": [record.change for record in result.history]}
    trace = watcher.trace.finished()
    return row | ({"trace": trace} if trace else {}), video


class _Watcher:
    """Measures a solve as it goes. Its clock stops for that, and while the drivers are timed."""

    def __init__(self, cell: Cell, device: torch.device) -> None:
        self.device, self.peak = device, cell.clip.scaled_peak
        self.reference = torch.from_numpy(cell.clip.video).to(device, torch.float32)
        # The range that `qtc.psnr` clips each frame to.
        self.lowest = self.reference.amin((1, 2, 3), keepdim=True).clamp(max=0)
        self.highest = self.reference.amax((1, 2, 3), keepdim=True).clamp(min=self.peak)
        self.curve: list[list[float]] = []  #: seconds and PSNR
        self.trace, self.routing, self.zero = Trace(), Routing(), time.perf_counter()

    def seconds(self) -> float:
        synchronize(self.device)
        return time.perf_counter() - self.zero - self.routing.timing_seconds

    def score(self, iteration: int, estimate: torch.Tensor) -> None:
        with self._clock_stopped() as seconds:
            if self._is_whole(estimate):
                errors = estimate.clamp(self.lowest, self.highest) - self.reference
                errors.div_(self.peak).square_()
                decibels = -10 * errors.mean((1, 2, 3)).clamp(min=1e-12).log10()
                self.curve.append([seconds, float(decibels.mean())])

    def trace_iterate(self, iterate: Iterate, parameters: Parameters) -> None:
        with self._clock_stopped():
            if self._is_whole(iterate.state.h):
                self.trace.add(iterate, parameters)

    def _is_whole(self, estimate: torch.Tensor) -> bool:
        """A clip too large for the device comes in tiles."""
        return estimate.shape[:3] == self.reference.shape[:3]

    @contextlib.contextmanager
    def _clock_stopped(self) -> Iterator[float]:
        seconds = self.seconds()
        yield seconds
        self.zero += self.seconds() - seconds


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
        with staged(self.folder / f"{cell.key}.json") as temporary:
            temporary.write_text(json.dumps(row, default=_plain))


def checked_row(row: Any, origin: Path) -> Row:
    found = row.get("format") if isinstance(row, dict) else None
    if found != FORMAT:
        raise ValueError(f"{origin} has result format {found}; this release reads {FORMAT}")
    return row


def _plain(value: Any) -> Any:
    """Options that JSON cannot hold, such as a transform matrix or a penalty."""
    return value.tolist() if hasattr(value, "tolist") else repr(value)
