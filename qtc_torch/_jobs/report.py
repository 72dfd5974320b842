"""``--report``: what was found, and the repairs most worth a look, as one HTML file."""

import base64
from collections.abc import Iterable
from html import escape

import numpy as np

from .._detection.kinds import LABELS
from .._detection.result import Detection
from .._detection.review import Repair, Shortlist, repairs_in
from .._io.marks import DamagedClip
from .._io.writing.images import for_a_browser
from .._pipeline.inpaint import Restored
from .._solving.lookahead import in_context

_LISTED, _MOST_BARS = 100, 400
_PANELS = ("frame before", "as it was", "repaired", "frame after")
_STYLE = """
body { max-width: 62rem; margin: 2rem auto; padding: 0 1rem; font: 15px/1.45 system-ui, sans-serif }
h1 { overflow-wrap: anywhere }
td, th { padding: 3px 18px 3px 0; text-align: right }
td:first-child, th:first-child { text-align: left }
svg { width: 100%; height: 90px; background: #8881; fill: #2f7fd6 }
li { margin-bottom: 1.2rem } figure { display: inline-block; margin: 4px 6px 0 0 }
img { display: block; width: 190px; image-rendering: pixelated } figcaption, .quiet { color: #777 }
"""


def report_page(
    clip: DamagedClip, frames: Iterable[tuple[Restored, Detection]], white: float
) -> str:
    first, size = clip.source.start, clip.first.size
    shortlist, counts = Shortlist[list[np.ndarray]](_LISTED), []
    for number, (before, (frame, detection), after) in enumerate(in_context(frames, 1), first):
        counts.append(
            np.bincount(detection.labels[detection.labels > 0], minlength=len(LABELS) + 1)[1:]
        )
        previous, following = (side[0][0] if side else frame for side in (before, after))
        for repair in filter(shortlist.wants, repairs_in(detection, number)):
            shown = previous.before, frame.before, frame.after, following.before
            shortlist.add(repair, [panel.pixels[repair.view(size)].copy() for panel in shown])
    by_frame, ranked = np.array(counts), shortlist.ranked()
    # A name that is not valid Unicode is shown with replacement marks.
    name = escape(str(clip.source.path).encode(errors="replace").decode())
    return f"""<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<meta name="color-scheme" content="light dark">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{name} · qtc clean</title><style>{_STYLE}</style>
<h1>{name}</h1><p class="quiet">{len(by_frame)} frames of {size[1]}×{size[0]}</p>
<h2>Found, by kind</h2>{_table(by_frame, size[0] * size[1])}
<h2>Found, over time</h2>{_chart(by_frame.sum(1), first)}
<h2>Repairs most worth a look</h2>
<p class="quiet">{len(ranked)} of {shortlist.seen}; the large and unsure come first.</p>
<ol>{"".join(_item(repair, panels, white) for repair, panels in ranked)}</ol></html>
"""


def _table(by_frame: np.ndarray, pixels: int) -> str:
    rows = "".join(
        f"<tr><td>{kind}<td>{counts.sum():,}<td>{100 * counts.mean() / pixels:.3f}"
        f"<td>{np.count_nonzero(counts):,}"
        for kind, counts in zip(LABELS, by_frame.T, strict=True)
        if counts.any()
    )
    head = "<tr><th>Kind<th>Pixels<th>% of all<th>Frames"
    return f"<table>{head}{rows}</table>" if rows else "<p>No damage was found.</p>"


def _chart(totals: np.ndarray, first: int) -> str:
    """Each bar is the worst of its frames."""
    groups = np.array_split(np.arange(len(totals)), min(len(totals), _MOST_BARS))
    most, bars = max(int(totals.max()), 1), []
    for place, group in enumerate(groups):
        worst = int(group[totals[group].argmax()])
        bars.append(
            f'<rect x="{place}" y="{most - totals[worst]}" width="0.9" height="{totals[worst]}">'
            f"<title>frame {first + worst}: {totals[worst]} pixels</title></rect>"
        )
    return (
        f'<svg viewBox="0 0 {len(groups)} {most}" preserveAspectRatio="none" role="img" '
        f'aria-label="Pixels found in each frame">{"".join(bars)}</svg><p class="quiet">Frames '
        f"{first} to {first + len(totals) - 1}; the tallest bar is {totals.max():,} pixels.</p>"
    )


def _item(repair: Repair, panels: list[np.ndarray], white: float) -> str:
    x, y, width, height = repair.box
    pictures = (base64.b64encode(for_a_browser(panel, white, "PNG")).decode() for panel in panels)
    figures = "".join(
        f'<figure><img alt="" src="data:image/png;base64,{picture}">'
        f"<figcaption>{caption}</figcaption></figure>"
        for picture, caption in zip(pictures, _PANELS, strict=True)
    )
    place = f"{width}×{height} at {x},{y}"
    return f"<li><b>Frame {repair.frame}</b>: {repair.kind}, {place}<br>{figures}"
