"""Each benchmark prints Markdown tables. Run it with nothing else on the machine."""

from pathlib import Path

import torch

from ..internals import Parser, add_device, device_name, guarded, resolve_device
from . import (
    cleaning,
    denoising,
    dirty_film,
    footage,
    large_holes,
    launches,
    quality,
    real_damage,
    speed,
    streaming,
)
from .measuring import Bench

BENCHMARKS = {
    "footage": footage.against_a_transcode,
    "scaling": footage.against_damage,
    "launches": launches.count,
    "speed": speed.against_plain_svd,
    "memory": speed.memory,
    "damage": real_damage.compare,
    "holes": large_holes.compare,
    "clean": cleaning.against_medians,
    "harm": cleaning.on_clean_clips,
    "finding": cleaning.against_a_mask,
    "preview": cleaning.preview,
    "dirty": dirty_film.against_earlier,
    "host": dirty_film.host_work,
    "budget": dirty_film.within_a_budget,
    "asks": launches.of_cleaning,
    "pipe": dirty_film.pipe,
    "peers": dirty_film.against_ffmpeg,
    "stepping": cleaning.stepping,
    "noise": denoising.compare,
    "length": streaming.length,
    "seams": streaming.seams,
    "hd": streaming.high_definition,
    "ranks": streaming.ranks,
    "estimate": quality.estimate,
    "tune": quality.tune,
}


def main() -> None:
    parser = Parser(prog="python -m experiments.benchmarks", description=__doc__)
    parser.add_argument("names", nargs="+", choices=BENCHMARKS)
    parser.add_argument(
        "--data", type=Path, metavar="DIR", help="the paper's clips; without it, samples stand in"
    )
    parser.add_argument("--out", type=Path, default=Path("out/benchmarks"), metavar="DIR")
    parser.add_argument("--against", default="9ff59d5", metavar="COMMIT", help="default: 0.2.0")
    add_device(parser)
    chosen = parser.parse_args()
    bench = Bench(resolve_device(chosen.device), chosen.data, chosen.out, chosen.against)
    chosen.out.mkdir(parents=True, exist_ok=True)
    print(f"{device_name(bench.device)}; torch {torch.__version__}")
    for name in chosen.names:
        print(f"\n## {name}\n", flush=True)
        BENCHMARKS[name](bench)


if __name__ == "__main__":
    raise SystemExit(guarded(main, "benchmarks"))
