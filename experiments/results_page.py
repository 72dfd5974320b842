"""Write ``docs/results.md`` from the committed rows: ``python -m experiments.results_page``."""

import json
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import product
from pathlib import Path
from statistics import fmean
from string import Template

import qtc_torch as qtc

from . import paper, tables
from .cells import Row, checked_row
from .entries import NONLOCAL_ABLATION, RNNS_ABLATION

FOLDER = Path(__file__).with_name("results")
PAGE = Path(__file__).parents[1] / "docs" / "results.md"
_EVERYWHERE = ("tnn", "smooth", "qt-rnns2", "qt-nonlocal")


class Results:
    def __init__(self, rows: Iterable[Row]) -> None:
        self.rows = {(row["clip"], row["sample_rate"], row["method"]): row for row in rows}

    def psnr(self, clip: str, rate: float, method: str) -> float:
        return self.rows[clip, rate, method]["psnr"]

    def overview(self, rate: float) -> str:
        def line(name: str, scores: list[float], gain: str = "{:+.2f}") -> list[str]:
            return [name, *(f"{x:.2f}" for x in scores), gain.format(scores[-1] - scores[-2])]

        by_clip = {clip: [self.psnr(clip, rate, m) for m in _EVERYWHERE] for clip in paper.CLIPS}
        means = [fmean(column) for column in zip(*by_clip.values(), strict=True)]
        body = [line(clip, scores) for clip, scores in by_clip.items()]
        body.append(line("mean", means, "**{:+.2f}**"))
        return tables.markdown_table([f"SR {rate}", *_EVERYWHERE, "qt-nonlocal's gain"], body)

    def ablation(self, methods: Sequence[str]) -> str:
        cases = sorted({key[:2] for key in self.rows if key[2] == methods[1]})
        body = []
        for method in methods:
            rows = [self.rows[(*case, method)] for case in cases]
            body.append([f"`{method}`", *(f"{r['psnr']:.2f} ({r['seconds']:.0f} s)" for r in rows)])
        return tables.markdown_table(["Entry", *(f"{c}, SR {rate}" for c, rate in cases)], body)

    def claims(self) -> str:
        def beats(winner: str, *rivals: str) -> Callable[[str, float], bool]:
            return lambda c, sr: all(self.psnr(c, sr, winner) > self.psnr(c, sr, r) for r in rivals)

        def reaches_print(clip: str, rate: float, method: str = "qt-rnns2") -> bool:
            cell = paper.printed(self.rows[clip, rate, "qt-rnns2"])
            return cell is not None and self.psnr(clip, rate, method) >= cell.psnr

        suzie = [("suzie", rate) for rate in paper.SAMPLE_RATES]
        clips = [(clip, rate) for clip in paper.CLIPS for rate in (0.3, 0.1)]
        ablated = [("suzie", 0.3), ("suzie", 0.1)]
        tests: list[tuple[str, Callable[[str, float], bool], list[tuple[str, float]]]] = [
            ("QT-RNNS2 beats the eight baselines", beats("qt-rnns2", *paper.METHODS[:8]), suzie),
            ("It does from a zero fill too", beats("cold", *paper.METHODS[:8]), ablated),
            ("QT-RNNS2 beats TNN on every clip", beats("qt-rnns2", "tnn"), clips),
            ("QT-RNNS2 reaches its printed PSNR on suzie", reaches_print, suzie),
            ("It does from a zero fill too", partial(reaches_print, method="cold"), ablated),
            ("Sparsity helps", beats("cold", "cold-no-sparsity"), ablated),
            ("The logarithm helps", beats("cold", "cold-no-logarithm"), ablated),
            ("Truncation helps", beats("cold", "cold-no-truncation"), ablated),
            ("Quaternions beat separate channels", beats("cold", "cold-real-channels"), ablated),
        ]
        body = []
        for claim, holds, cases in tests:
            wins = sum(holds(*case) for case in cases)
            verdict = "held" if wins == len(cases) else "partly" if wins else "did not hold"
            body.append([claim, verdict, f"{wins} of {len(cases)}"])
        return tables.markdown_table(["Claim", "Verdict", "Cells"], body)

    def not_run(self) -> str:
        methods = qtc.methods.names()
        gaps: dict[tuple[float, str], list[str]] = {}
        for clip, rate in product(paper.CLIPS, paper.SAMPLE_RATES):
            if absent := [m for m in methods if (clip, rate, m) not in self.rows]:
                names = "all" if len(absent) == len(methods) else ", ".join(absent)
                gaps.setdefault((rate, names), []).append(clip)
        body = [[", ".join(clips), str(rate), names] for (rate, names), clips in gaps.items()]
        return tables.markdown_table(["Clips", "SR", "Methods not run"], body)

    def in_full(self) -> str:
        keys = product(paper.CLIPS, paper.SAMPLE_RATES, qtc.methods.names())
        return tables.as_markdown([self.rows[key] for key in keys if key in self.rows], level=3)


def render() -> str:
    path = FOLDER / "rows.jsonl"
    rows = [checked_row(json.loads(line), path) for line in path.read_text().splitlines()]
    results = Results(rows)
    origins = {row["clip"]: paper.origin(row) for row in rows}
    return Template((FOLDER / "page.template").read_text(encoding="utf-8")).substitute(
        hardware="; ".join(sorted({f"{row['device']}, torch {row['torch']}" for row in rows})),
        origins=tables.markdown_table(["Clip", "Our copy"], [[c, origins[c]] for c in paper.CLIPS]),
        overview="\n\n".join(results.overview(rate) for rate in (0.1, 0.3)),
        claims=results.claims(),
        rnns_ablation=results.ablation(["qt-rnns2", *RNNS_ABLATION]),
        nonlocal_ablation=results.ablation(["qt-nonlocal", *NONLOCAL_ABLATION]),
        not_run=results.not_run(),
        tables=results.in_full().rstrip(),
    )


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
