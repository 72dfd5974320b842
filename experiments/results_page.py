"""Write the results pages from the committed rows: ``python -m experiments.results_page``."""

import json
import math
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
from .markup import markdown_table

FOLDER = Path(__file__).with_name("results")
DOCS = Path(__file__).parents[1] / "docs"
_GRID = list(product(paper.CLIPS, paper.SAMPLE_RATES))
_BY_CLIP = ("tnn", "t-ctv", "smooth", "qt-rnns2", "qt-nonlocal")


class Results:
    def __init__(self, rows: Iterable[Row]) -> None:
        self.rows = {(row["clip"], row["sample_rate"], row["method"]): row for row in rows}

    def psnr(self, clip: str, rate: float, method: str) -> float:
        return self.rows[clip, rate, method]["psnr"]

    def printed(self, clip: str, rate: float, method: str) -> float | None:
        cell = paper.printed(self.rows[clip, rate, method])
        return cell and cell.psnr

    def means(self) -> str:
        def mean(method: str, rate: float) -> str:
            if any((clip, rate, method) not in self.rows for clip in paper.CLIPS):
                return ""
            ours = fmean(self.psnr(clip, rate, method) for clip in paper.CLIPS)
            theirs = list(filter(None, (self.printed(clip, rate, method) for clip in paper.CLIPS)))
            return f"{ours:.2f}" + (f" ({fmean(theirs):.2f})" if theirs else "")

        rates = paper.SAMPLE_RATES
        body = [[f"`{m}`", *(mean(m, rate) for rate in rates)] for m in qtc.methods.names()]
        return markdown_table(["Method", *(f"SR {rate}" for rate in rates)], body)

    def published_schedule(self) -> str:
        lines: dict[str, Callable[[float], float | None]] = {
            "QT-RNNS2 as printed": partial(self.printed, "suzie", method="qt-rnns2"),
            '`qt-rnns2`, `preset="paper"`': partial(self.psnr, "suzie", method="rnns2-paper"),
            "`smooth`, the warm start": partial(self.psnr, "suzie", method="smooth"),
            "`qt-rnns2`": partial(self.psnr, "suzie", method="qt-rnns2"),
            "`t-ctv`": lambda rate: self.rows.get(("suzie", rate, "t-ctv"), {}).get("psnr"),
            "`qt-nonlocal`": partial(self.psnr, "suzie", method="qt-nonlocal"),
        }
        body = [
            [name, *(f"{x:.2f}" if x else "" for x in map(score, paper.SAMPLE_RATES))]
            for name, score in lines.items()
        ]
        return markdown_table(["suzie", *(f"SR {rate}" for rate in paper.SAMPLE_RATES)], body)

    def overview(self, rate: float) -> str:
        body = []
        for clip in paper.CLIPS:
            rows = [self.rows.get((clip, rate, method)) for method in _BY_CLIP]
            gain = self.psnr(clip, rate, "qt-nonlocal") - self.psnr(clip, rate, "qt-rnns2")
            scores = (f"{row['psnr']:.2f}" if row else "not run" for row in rows)
            body.append([clip, *scores, f"{gain:+.2f}"])
        return markdown_table([f"SR {rate}", *_BY_CLIP, "qt-nonlocal less qt-rnns2"], body)

    def ablation(self, methods: Sequence[str]) -> str:
        cases = sorted({key[:2] for key in self.rows if key[2] == methods[1]})
        body = []
        for method in methods:
            rows = [self.rows[(*case, method)] for case in cases]
            body.append([f"`{method}`", *(f"{row['psnr']:.2f}" for row in rows)])
        return markdown_table(["Entry", *(f"{c}, SR {rate}" for c, rate in cases)], body)

    def claims(self) -> str:
        def beats(winner: str, *rivals: str) -> Callable[[str, float], bool]:
            return lambda c, sr: all(self.psnr(c, sr, winner) > self.psnr(c, sr, r) for r in rivals)

        def reaches_print(clip: str, rate: float, method: str = "qt-rnns2") -> bool:
            return self.psnr(clip, rate, method) >= (
                self.printed(clip, rate, "qt-rnns2") or math.inf
            )

        baselines = paper.METHODS[:8]
        suzie = [("suzie", rate) for rate in paper.SAMPLE_RATES]
        ablated = [("suzie", 0.3), ("suzie", 0.1)]
        tests: list[tuple[str, Callable[[str, float], bool], list[tuple[str, float]]]] = [
            ("QT-RNNS2 beats the eight baselines", beats("qt-rnns2", *baselines), _GRID),
            ("QT-RNNS1 does too", beats("qt-rnns1", *baselines), _GRID),
            ("QT-RNNS2 beats QT-RNNS1", beats("qt-rnns2", "qt-rnns1"), _GRID),
            ("QT-RNNS2 reaches its printed PSNR", reaches_print, _GRID),
            ("It does on suzie, the paper's exact data", reaches_print, suzie),
            (
                "It does there on the published schedule",
                partial(reaches_print, method="rnns2-paper"),
                suzie,
            ),
            ("That schedule beats the baselines there", beats("rnns2-paper", *baselines), suzie),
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
        return markdown_table(["Claim", "Verdict", "Cells"], body)

    def in_full(self) -> str:
        keys = product(paper.CLIPS, paper.SAMPLE_RATES, qtc.methods.names())
        return tables.as_markdown([self.rows[key] for key in keys if key in self.rows])


def render() -> dict[Path, str]:
    path = FOLDER / "rows.jsonl"
    rows = [checked_row(json.loads(line), path) for line in path.read_text().splitlines()]
    results = Results(rows)
    origins = {row["clip"]: paper.origin(row) for row in rows}
    parts = {
        "hardware": "; ".join(sorted({f"{row['device']}, torch {row['torch']}" for row in rows})),
        "origins": markdown_table(["Clip", "Our copy"], [[c, origins[c]] for c in paper.CLIPS]),
        "overview": "\n\n".join(results.overview(rate) for rate in (0.1, 0.3)),
        "claims": results.claims(),
        "rnns_ablation": results.ablation(["qt-rnns2", *RNNS_ABLATION]),
        "nonlocal_ablation": results.ablation(["qt-nonlocal", *NONLOCAL_ABLATION]),
        "means": results.means(),
        "published_schedule": results.published_schedule(),
        "tables": results.in_full().rstrip(),
    }
    templates = {DOCS / f"{file.stem}.md": file for file in FOLDER.glob("*.template")}
    return {
        page: Template(file.read_text("utf-8")).substitute(parts)
        for page, file in templates.items()
    }


if __name__ == "__main__":
    for page, text in render().items():
        page.write_text(text, encoding="utf-8")
