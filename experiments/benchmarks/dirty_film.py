"""``clean`` and ``--noise`` as whole commands, beside an earlier commit and FFmpeg's filters."""

import shutil
import subprocess
import sys
import time
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any
from unittest import mock

import numpy as np

import qtc_torch as qtc

from .. import clips
from ..internals import Detection, Detector, Solver
from .commands import CHECKOUT, earlier_tree, run_command
from .footage import LOGO, NONLOCAL, pooled_psnr, transcode
from .measuring import Bench, show

_RUNS = 3
_NOISE = 5


def against_earlier(bench: Bench) -> None:
    """Each ``.mp4`` in the data folder, or else a dirty sample; and denoising the first."""
    paths, rows = films(bench), []
    cases = {f"clean {film.stem}": ("clean", film) for film in paths}
    noisy = ("restore", paths[0], *NONLOCAL, "--noise", _NOISE, "--frames", "0:8")
    for name, words in {**cases, f"--noise, 8 frames of {paths[0].stem}": noisy}.items():
        trees = earlier_tree(bench), CHECKOUT
        runs = [
            [run_command(bench, words, "out.mp4", tree=tree) for tree in trees]
            for _ in range(_RUNS)
        ]
        before, now = (median(run.seconds for run in side) for side in zip(*runs, strict=True))
        rows.append((name, before, now, before / now, round(runs[-1][1].peak)))
    show(("Command", "Before, s", "Now, s", "Speed-up", "Peak MB"), rows)


def host_work(bench: Bench) -> None:
    """With a finder and a fill that cost nothing: what a GPU would leave to the host."""
    film = films(bench)[0]

    def specks(search: Any, frames: Any, start: int, *_: object) -> Iterator[Detection]:
        for frame in frames:
            detection = Detection.nothing(frame.size)
            detection.labels[frame.number % 40 :: 40, frame.number % 50 :: 50] = 1
            yield from [detection] * (frame.number >= start)

    def unfilled(solver: Any, video: Any, *_: object, **__: object) -> qtc.Result:
        return qtc.Result(video, True, ())

    with (
        mock.patch.object(Detector, "detections", specks),
        mock.patch.object(Solver, "run", unfilled),
    ):
        ours = _median_seconds(partial(qtc.clean_file, film, bench.out / "out.mp4", overwrite=True))
    plain = median(transcode(film, bench.out / "out.mp4") for _ in range(_RUNS))
    show(("Stand-ins, s", "Transcode, s", "Times as long"), [(ours, plain, ours / plain)])


def within_a_budget(bench: Bench) -> None:
    """4K with a dirty corner, with and without a budget; and a small film, ten times over."""
    dirty = qtc.read_video(films(bench)[0], frames=slice(20)).numpy()
    large = qtc.read_video(clips.sample_path("bunny"), frames=slice(20)).numpy()
    large = large.repeat(3, 1).repeat(3, 2)
    large[:, : dirty.shape[1], : dirty.shape[2]] = dirty
    small = qtc.read_video(films(bench)[-1], frames=slice(24)).numpy()[:, :160, :208]
    cases = (
        (large, ("--max-memory", "3G")),
        (large, ()),
        (small, ()),
        (np.concatenate([small, small[::-1]] * 5), ()),
    )
    source, mask, rows = bench.out.resolve() / "in.mp4", bench.out.resolve() / "found.npy", []
    for video, flags in cases:
        qtc.write_video(source, video, overwrite=True)
        run = run_command(bench, ("clean", source, "--save-missing", mask, *flags), "out.mkv")
        size, found = "×".join(map(str, video.shape[2::-1])), zlib.crc32(np.load(mask).tobytes())
        rows.append((size, " ".join(flags), run.seconds, round(run.peak), f"{found:08x}"))
    show(("Clip", "Flags", "Seconds", "Peak MB", "Checksum of the mask"), rows)


def pipe(bench: Bench) -> None:
    """The same Y4M from standard input to standard output, and from file to file."""
    film, source = films(bench)[-1], bench.out / "in.y4m"
    qtc.clean_file(film, source, find="none", overwrite=True)
    from_file = run_command(bench, ("clean", source), "out.y4m").seconds
    command = [
        sys.executable,
        "-m",
        "qtc_torch",
        "clean",
        "-",
        "-o",
        "-",
        "--device",
        bench.device.type,
    ]
    with source.open("rb") as file, (bench.out / "piped.y4m").open("wb") as out:
        began = time.perf_counter()
        subprocess.run(command, stdin=file, stdout=out, stderr=subprocess.DEVNULL, check=True)
    piped = time.perf_counter() - began
    show(("File, s", "Pipe, s", "Times as long"), [(from_file, piped, piped / from_file)])


def against_ffmpeg(bench: Bench) -> None:
    """Twelve frames of 720p, lossless in and out. It needs ``ffmpeg`` on the path."""
    if not shutil.which("ffmpeg"):
        raise ValueError("this benchmark needs ffmpeg on the path")
    truth = qtc.read_video(clips.sample_path("bunny"), frames=slice(30, 42)).numpy()
    noise = np.random.default_rng(0).normal(0, _NOISE, truth.shape)
    x, y, width, height = LOGO
    marked = truth.copy()
    marked[:, y : y + height, x : x + width] = 255
    padded = "tpad=start=1:stop=1:start_mode=clone:stop_mode=clone"
    cases = (
        ("dirt", qtc.damage.wear(truth, "dirt")[0], f"{padded},tmedian=1", ("clean",)),
        (
            "logo",
            marked,
            f"delogo={x}:{y}:{width}:{height}",
            ("restore", *NONLOCAL, "--rect", f"{x},{y},{width},{height}"),
        ),
        (
            "noise",
            (truth + noise).round().clip(0, 255).astype(np.uint8),
            "nlmeans=3",
            ("restore", *NONLOCAL, "--noise", _NOISE),
        ),
    )
    source, filtered, rows = bench.out / "worn.mkv", bench.out / "filtered.mkv", []
    for name, worn, graph, (command, *flags) in cases:
        qtc.write_video(source, worn, overwrite=True)
        words = [
            "ffmpeg",
            "-v",
            "error",
            "-y",
            "-i",
            source,
            "-vf",
            graph,
            "-c:v",
            "ffv1",
            "-pix_fmt",
            "bgr0",  # or a planar filter's result is stored in 9 bits
            filtered,
        ]
        seconds = _median_seconds(partial(subprocess.run, list(map(str, words)), check=True), 1)
        theirs = qtc.read_video(filtered).numpy()[: len(truth)]
        ours = run_command(
            bench, (command, source, *flags), "out.mkv", partial(pooled_psnr, truth=truth)
        )
        peer = graph.split(",")[-1].split("=")[0]
        rows.append(
            (
                name,
                pooled_psnr(worn, truth),
                peer,
                seconds,
                pooled_psnr(theirs, truth),
                ours.seconds,
                ours.psnr,
            )
        )
    show(("Damage", "Worn, dB", "FFmpeg", "Seconds", "dB", "Ours, s", "Ours, dB"), rows)


def films(bench: Bench) -> list[Path]:
    if bench.data and (paths := sorted(bench.data.resolve().glob("*.mp4"))):
        return paths
    truth = qtc.read_video(clips.sample_path("bunny"), frames=slice(48)).numpy()
    sample = (bench.out / "dirty.mp4").resolve()
    qtc.write_video(sample, qtc.damage.wear(truth, ["dirt", "grain"])[0], overwrite=True, crf=19)
    return [sample]


def _median_seconds(work: Callable[[], object], runs: int = _RUNS) -> float:
    times = []
    for _ in range(runs):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return median(times)
