"""``qtc restore`` on long and large clips, in pieces, and on two ranks."""

import os
import subprocess
import sys

import numpy as np

import qtc_torch as qtc
from qtc_torch import cli

from .. import clips
from ..internals import overlapping
from .commands import array_words
from .measuring import Bench, show, usage_of


def length(bench: Bench) -> None:
    rows = []
    for count in (20, 200, 400):
        truth = _carphone(count)
        usage = usage_of(
            _restore, _arguments(bench, truth, qtc.damage.random_pixels(truth.shape, 0.3))
        )
        rows.append((count, usage.seconds, round(usage.peak), round(usage.above_torch)))
    show(("Frames", "Seconds", "Peak MB", "MB above torch"), rows)


def seams(bench: Bench) -> None:
    """Error where pieces overlap, over the whole solve's error on those same pixels."""
    truth, tile, window = _carphone(44), 112, 24
    observed = qtc.damage.random_pixels(truth.shape, 0.3)
    shared = np.zeros(truth.shape[:3], bool)
    for axis, longest, overlap in ((0, window, 4), (1, tile, 24), (2, tile, 24)):
        spans = overlapping(0, truth.shape[axis], longest, overlap)
        np.moveaxis(shared, axis, 0)[np.bincount(np.concatenate(spans)) > 1] = True
    rows = []
    for method in ("qt-rnns2", "qt-nonlocal"):
        videos = [
            bench.restore(truth, observed, method=method, **pieces)[0].video
            for pieces in ({}, {"tile": tile, "window": window})
        ]
        whole, pieced = (np.square(video - truth.astype(float)).mean(-1) for video in videos)
        joins = [np.sqrt(pieced[part].mean() / whole[part].mean()) for part in (shared, ~shared)]
        worst = max(
            np.sqrt(pieced.mean(axes) / whole.mean(axes)).max() for axes in ((1, 2), (0, 2), (0, 1))
        )
        rows.append((method, *(qtc.psnr(video, truth) for video in videos), *joins, worst))
    show(
        ("Method", "Whole", "In pieces", "At joins", "Elsewhere", "Worst frame, row or column"),
        rows,
    )


def high_definition(bench: Bench) -> None:
    truth = clips.load("bunny", clips.sample_path("bunny"), 30).video
    logo = np.ones(truth.shape[:3], bool)
    logo[:, 30:70, 1140:1240] = False
    cases = {"logo": logo, "logo, 1 scratch": logo & qtc.damage.scratches(truth.shape, 1)}
    cases["logo, 3 scratches"] = logo & qtc.damage.scratches(truth.shape, 3)
    rows = []
    for name, observed in cases.items():
        usage = usage_of(_restore, [*_arguments(bench, truth, observed), "--max-memory", "2G"])
        score = qtc.psnr(qtc.read_video(bench.out / "restored.npy"), truth, where=~observed)
        rows.append((name, 100 * (1 - observed.mean()), usage.seconds, round(usage.peak), score))
    show(("Damage", "% missing", "Seconds", "Peak MB", "PSNR over it"), rows)


def ranks(bench: Bench) -> None:
    truth = _carphone(44)
    arguments = _arguments(bench, truth, qtc.damage.random_pixels(truth.shape, 0.3))
    torchrun = ["torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1", "-m"]
    videos = []
    for launcher, threads in (([], "1"), (torchrun, "1"), ([], "2")):
        command = [sys.executable, "-m", *launcher, "qtc_torch", *arguments]
        subprocess.run(command, check=True, env=os.environ | {"OMP_NUM_THREADS": threads})
        videos.append(qtc.read_video(bench.out / "restored.npy").numpy().astype(int))
    names = ("two ranks of one thread", "one rank of two threads")
    gaps = [np.abs(video - videos[0]) for video in videos[1:]]
    rows = [
        (name, np.count_nonzero(gap), gap.size, gap.max())
        for name, gap in zip(names, gaps, strict=True)
    ]
    show(("Against one rank of one thread", "Values that differ", "Of", "By at most"), rows)


def _carphone(count: int) -> np.ndarray:
    """Its 120 frames, then backwards, and so on."""
    video = clips.load("carphone", clips.sample_path("carphone"), count).video
    return np.pad(video, ((0, count - len(video)), (0, 0), (0, 0), (0, 0)), "reflect")


def _arguments(bench: Bench, truth: np.ndarray, observed: np.ndarray) -> list[str]:
    words = ("restore", *array_words(bench, truth, ~observed), "-o", bench.out / "restored.npy")
    return [*map(str, words), "--device", bench.device.type, "--overwrite"]


def _restore(arguments: list[str]) -> None:
    if cli.main(arguments) != 0:
        raise ValueError("qtc restore failed")
