"""A few pieces that stand for a clip that is too large to judge whole."""

from collections.abc import Iterable

from torch import Tensor

from .._base.streams import Lookahead
from .._vision.frame import MaskedFrame
from .._vision.probe import Probe
from .pieces import stacked
from .plan import Plan
from .tiles import cover, crop
from .windows import lay_out

Sample = tuple[Tensor, Tensor]

FOR_ESTIMATING = 3  #: tiles on which the quality is estimated
FOR_TUNING = 1  #: tiles on which options are tried


def sample_tiles(clip: Iterable[MaskedFrame], probe: Probe, plan: Plan, count: int) -> list[Sample]:
    """The most damaged tile of some damaged windows, spread over the clip."""
    spans = (window.frames for window in lay_out(probe.cuts, plan.window))
    damaged = [span for span in spans if any(probe.missing[span.start : span.stop])]
    places = {(2 * k + 1) * len(damaged) // (2 * count) for k in range(count)}
    stream, samples = Lookahead(clip), []
    for span in (span for place, span in enumerate(damaged) if place in places):
        stream.release(span.start)
        video, observed = stacked(stream.read(span))
        boxes = (box for box in cover(observed, plan.tile) if crop(observed, box).any())
        if damage := {box: int((~crop(observed, box)).sum()) for box in boxes}:
            box = max(damage, key=damage.__getitem__)
            samples.append((crop(video, box).clone(), crop(observed, box).clone()))
    return samples
