"""Fit the linear models that decide what is repaired, and print them beside the shipped ones.

Clean scenes are taken as they are, and with damage painted on them. Films give real specks.
Generated shots add balls, lamps and grids, which footage seldom shows.
"""

import json
import multiprocessing
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from operator import call
from pathlib import Path
from statistics import fmean
from unittest import mock

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

import qtc_torch as qtc

from ...internals import Parser, coefficients, staged
from ...markup import markdown_table
from ..scoring import clips_in, of_film
from . import shots
from .cases import ShotCases, cases_of
from .painting import outlines_in
from .regression import MODELS, USUAL_HARM_WEIGHT, fit
from .shots import Group

Fitted = Mapping[str, Mapping[str, float]]  #: each model's coefficients

_SCENE_FRAMES = 16  # that are read of each clean clip
_FILM_FRAMES = 64  # and of each film
_GENERATED_SHOTS = 288  # with decoys, and as many calm ones, and a quarter as many from a tripod
_HEADER = '''\
"""The coefficients of the linear models, which ``python -m experiments.calibrate --write`` fits.

Each is in logits for one unit of its feature. The features are defined with the candidates, where
an area, a residual or a share counts by its logarithm.
"""
'''


def main(arguments: list[str] | None = None) -> None:
    parser = Parser(prog="python -m experiments.calibrate", description=__doc__)
    add = parser.add_argument
    add("--scenes", type=Path, metavar="DIR", help="clean clips, each of one shot")
    add("--films", type=Path, metavar="DIR", help="really dirty clips, each of one shot")
    add(
        "--dirt", type=Path, metavar="DIR", help="PNGs of dirt, white on black (default: generated)"
    )
    add(
        "--shots",
        type=int,
        default=_GENERATED_SHOTS,
        help="generated shots with decoys; others in proportion (default: %(default)s)",
    )
    add(
        "--harm-weight",
        type=float,
        default=USUAL_HARM_WEIGHT,
        help="more gives a more careful model (default: 4)",
    )
    add("--seed", type=int, default=0)
    add("--workers", type=int, default=os.cpu_count() or 1, help="processes (default: one a core)")
    add("--cross-validate", action="store_true", help="also clean each film by a fit without it")
    add("--write", action="store_true", help="make these the installed package's coefficients")
    chosen = parser.parse_args(arguments)
    if min(chosen.shots, chosen.workers) < 1 or not 0 < chosen.harm_weight < float("inf"):
        raise ValueError("--shots, --workers and --harm-weight must be above 0")
    if chosen.cross_validate and not chosen.films:
        raise ValueError("--cross-validate needs --films")
    scenes, films = (clips_in([place] if place else []) for place in (chosen.scenes, chosen.films))
    cases = collect(tasks(scenes, films, chosen.dirt, chosen.shots, chosen.seed), chosen.workers)
    fitted = {name: fit(cases, name, chosen.harm_weight) for name in MODELS}
    print(table(fitted))
    if chosen.write:
        with staged(Path(coefficients.__file__)) as temporary:
            temporary.write_text(source_of(fitted), encoding="utf-8")
        print(f"wrote {coefficients.__file__}", file=sys.stderr)
    if chosen.cross_validate:
        print(f"\n{_cross_validated(cases, films, chosen.harm_weight, chosen.workers)}")


def tasks(
    scenes: Sequence[Path], films: Sequence[Path], dirt: Path | None, count: int, seed: int
) -> Iterator[Callable[[], ShotCases]]:
    """Give a task for each shot, which another process can run."""
    for film in films:
        yield partial(_of_a_clip, film, Group.FILM, _FILM_FRAMES)
    for place, scene in enumerate(scenes):
        yield partial(_of_a_clip, scene, Group.CLEAN, _SCENE_FRAMES)
        for turn in range(len(_recipes(dirt))):
            yield partial(_of_a_painted_scene, scene, dirt, seed, place, turn)
    for generate, many in (
        (shots.shot_with_decoys, count),
        (shots.shot_on_a_calm_ground, count),
        (shots.shot_from_a_tripod, count // 4),
    ):
        yield from (partial(_of_a_generated_shot, generate, seed, n) for n in range(many))


def collect(work: Iterator[Callable[[], ShotCases]], workers: int) -> list[ShotCases]:
    listed = list(work)
    with _processes(workers) as pool:
        try:
            return list(tqdm(pool.map(call, listed), total=len(listed), unit="shot", disable=None))
        finally:
            pool.shutdown(cancel_futures=True)


def table(fitted: Fitted) -> str:
    rows = [
        [
            name.lower(),
            feature,
            f"{getattr(coefficients, name).get(feature, 0):.2f}",
            f"{value:.2f}",
        ]
        for name, model in fitted.items()
        for feature, value in model.items()
    ]
    changed = sum(row[2] != row[3] for row in rows)
    verdict = f"{changed} of {len(rows)} differ from" if changed else f"All {len(rows)} equal"
    listing = markdown_table(["Model", "Feature", "Shipped", "Fitted"], rows)
    return f"{listing.rstrip()}\n\n{verdict} the shipped coefficients."


def source_of(fitted: Fitted) -> str:
    """Write the module that holds the coefficients."""
    parts = [_HEADER]
    for name, model in fitted.items():
        lines = (f"    {json.dumps(feature)}: {value:.2f},\n" for feature, value in model.items())
        parts.append(f"{name} = {{\n{''.join(lines)}}}\n")
    return "\n".join(parts)


def fitted_without(cases: Sequence[ShotCases], film: str, harm_weight: float) -> Fitted:
    others = [shot for shot in cases if (shot.group, shot.source) != (Group.FILM, film)]
    return {name: fit(others, name, harm_weight) for name in MODELS}


def _cross_validated(
    cases: Sequence[ShotCases], films: Sequence[Path], harm_weight: float, workers: int
) -> str:
    fits = [fitted_without(cases, film.name, harm_weight) for film in films]
    with _processes(workers) as pool:
        pairs = zip(films, pool.map(_specks_removed, films, fits), strict=True)
        shares = {film.stem: share for film, share in pairs if share is not None}
    shares |= {"mean": fmean(shares.values())} if shares else {}
    rows = [[name, f"{share:.0f} %"] for name, share in shares.items()]
    return markdown_table(["Film left out", "Its clear specks removed"], rows)


def _specks_removed(film: Path, fitted: Fitted) -> float | None:
    with mock.patch.multiple(coefficients, **fitted):  # type: ignore[call-overload]
        return next((share for _, share in of_film(_read(film, _FILM_FRAMES).numpy(), "cpu")), None)


def _processes(count: int) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _compute_alike)


def _compute_alike() -> None:
    """Make the rounding depend neither on the cores nor on whether they have bfloat16."""
    os.environ["QTC_NO_BFLOAT16"] = "1"
    torch.set_num_threads(1)
    torch.set_grad_enabled(False)


def _of_a_clip(path: Path, group: Group, frames: int) -> ShotCases:
    return cases_of(shots.unpainted_shot(_read(path, frames), group), path.name)


def _of_a_painted_scene(
    path: Path, dirt: Path | None, seed: int, place: int, turn: int
) -> ShotCases:
    video, recipe = _read(path, _SCENE_FRAMES), _recipes(dirt)[turn]
    return cases_of(shots.painted_shot(video, recipe, seed, place, turn), path.name)


def _of_a_generated_shot(
    generate: Callable[[int, int], shots.WornShot], seed: int, number: int
) -> ShotCases:
    return cases_of(generate(seed, number))


@cache
def _recipes(dirt: Path | None) -> list[shots.Recipe]:
    outlines: list[np.ndarray] = outlines_in(dirt) if dirt else []
    return shots.recipes(outlines)


def _read(path: Path, frames: int) -> Tensor:
    video = qtc.read_video(path, frames=slice(frames))
    if video.dtype == torch.uint8:
        return video
    if video.dtype != torch.uint16:
        raise ValueError(f"{path} holds floats: calibrate on clips of 8 to 16 bits")
    return (video.float() / 257).round().byte()
