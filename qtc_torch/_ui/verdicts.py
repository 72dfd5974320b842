"""The list of repairs as the marks leave it: each row says what the run will do."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._detection.review import Repair
from .._io.drawing import Drawing
from .._io.marks import DamagedClip, Marks, grown
from .._io.source import Source
from .._vision.regions import runs

_RIM = 2  # pixels that are kept around a repair, which a higher sensitivity might add to it


class Listed(NamedTuple):
    repair: Repair
    pixels: np.ndarray  #: ``(2, N)``: their rows and columns

    @property
    def name(self) -> str:
        return f"{self.repair.frame}:{','.join(map(str, self.repair.box))}"

    def keeping(self, size: tuple[int, int]) -> dict[str, Any]:
        """The mark that spares this repair and no other."""
        mask = np.zeros((*size, 1), bool)
        mask[tuple(self.pixels)] = True
        mask, frame = grown(mask, _RIM)[..., 0], self.repair.frame
        rows = np.flatnonzero(mask.any(1)).tolist()
        spans = [[row, span.start, span.stop] for row in rows for span in runs(mask[row])]
        return {"tool": "keep", "frames": [frame, frame + 1], "runs": spans}

    def is_under(self, mark: dict[str, Any]) -> bool:
        """Whether a mark like that of `keeping` covers any of it."""
        start, stop = mark.get("frames") or (0, None)
        if "runs" not in mark or not start <= self.repair.frame < (stop or np.inf):
            return False
        rows, columns = self.pixels
        return any(
            ((rows == y) & (first <= columns) & (columns < end)).any()
            for y, first, end in mark["runs"]
        )


def rows_of(
    listed: Sequence[Listed], source: Source, drawing: Drawing, accepted: Collection[str]
) -> Iterator[dict[str, Any] | None]:
    """None for a repair that paint or a box spares whole: there is nothing left to judge."""
    unjudged = replace(drawing, marks=tuple(m for m in drawing.marks if not m.runs), _last={})
    by_hand, by_all = (DamagedClip(source, Marks(drawing=d), False) for d in (unjudged, drawing))

    def spared(clip: DamagedClip, one: Listed) -> float:
        mask = clip.spared(one.repair.frame)
        return 0 if mask is None else float(mask[tuple(one.pixels)].mean())

    for one in listed:
        if (share := spared(by_all, one)) == 1 and spared(by_hand, one) == 1:
            yield None
            continue
        verdict = (
            "kept"
            if share == 1
            else "partly kept"
            if share
            else "accepted" * (one.name in accepted)
        )
        yield one.repair._asdict() | {"name": one.name, "verdict": verdict}
