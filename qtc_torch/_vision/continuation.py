"""Whether what a mark covers is still there in the frames beyond its range, and for how many.

Both tests take grey crops in order from inside the range outwards, with ``marked`` of them inside,
and the ``(H, W)`` region of the mark at its end.
"""

from itertools import accumulate, takewhile

import torch
from torch import Tensor

from .filters import blur, detail
from .flow import Smoothness, chained, flows_of, warp
from .morphology import dilated

TELLING = 3  #: frames that it takes to tell a thing from the scene, and from dirt

# Tuned on captions and balls over thirty shots, and on marks over the same shots with neither.
_EDGE = 10 / 255  # of white: the detail that counts as an edge
_STEADY = 0.35  # the share of that detail which may change in a still thing
_FEWEST_PIXELS = 24  # pixels that it takes to follow a thing
_GONE = 0.7  # the share of the thing's detail that the scene itself may have
_TRACE = 0.15  # the share of the rest at which the thing still shows
_STILLER = 2.0  # times more, or less, than the edges around it change
_SUDDEN = 0.2  # of its going, in one frame: a fade takes a few
_SMOOTHNESS = Smoothness(stiffness=2e-4, sweeps=4, outlier=0.04)
_FOREIGN = 30 / 255  # of white: how far a moving thing must be from the scene
_USUAL_MISFITS = 2.0  # and how many times the scene's usual misfit
_STRIDE = 24  # pixels that it may move in a frame
_SAME_AREA = 0.35  # the share of its marked area that it must have in the first frame beyond


def frames_beyond(greys: Tensor, marked: int, region: Tensor) -> int:
    """``greys`` is ``(T, H, W)``, from 0 to 1."""
    if marked >= TELLING:
        return _holding_still(greys, marked, region) or _moving(greys, marked, region)
    # A briefer mark is mostly for dirt, so what it covers must hold still in the next frames too.
    count = _holding_still(greys, TELLING, region) if len(greys) > TELLING else 0
    return count and count + TELLING - marked


def _holding_still(greys: Tensor, marked: int, region: Tensor) -> int:
    """Such as a subtitle, known by its edges. They go all at once, or stay as the scene moves."""
    details = detail(greys, 2)
    pattern = details[:marked].mean(0)
    has_edge = details[:marked].abs().amax(0) > _EDGE
    is_still = has_edge & ((details[:marked] - pattern).abs().amax(0) < _STEADY * pattern.abs())
    around = ~dilated(region, 3)
    if int((is_still & region).sum()) < _FEWEST_PIXELS:
        return 0

    def likeness(edges: Tensor) -> Tensor:
        """The share of those edges that the last marked frame has, and each one beyond."""
        wanted = details[marked - 1] * edges
        return ((details[marked - 1 :] * wanted).sum((1, 2)) + 1e-6) / (
            wanted.square().sum() + 1e-6
        )

    inside, outside = likeness(is_still & region)[1:], likeness(has_edge & around)[1:]
    least = float(inside.amin())
    if least > _GONE:  # it never goes, so it is foreign only if the scene moves on without it
        stands_out = (
            pattern[is_still & region].square().mean()
            > _STILLER * details[0][has_edge & around].square().mean()
        )
        return (
            len(inside) if stands_out and 1 - outside[-1] > _STILLER * (1 - least) + _TRACE else 0
        )
    count = len(
        list(takewhile(lambda share: share > least + _TRACE * (1 - least), inside.tolist()))
    )
    if not count or inside[0] < (1 + least) / 2:
        return 0
    # It must have gone, and not been covered by something else; and gone by itself, not in a cut.
    energy = (details[marked - 1 :].square() * dilated(is_still & region, 1)).sum((1, 2))
    falls = (-inside[: count + 1].diff()).max(0)
    is_alone = falls.values > _STILLER * (outside[falls.indices] - outside[falls.indices + 1])
    is_sudden = falls.values > _SUDDEN * (1 - least)
    return (
        count if energy[count + 1] < (1 + least) / 2 * energy[0] and is_alone and is_sudden else 0
    )


def _moving(greys: Tensor, marked: int, region: Tensor) -> int:
    """Such as a ball: with the scene held still, it differs from most frames, wherever it is."""
    frames, outside = greys[:, None], (~dilated(region, 2)).to(greys.dtype)
    forward = flows_of(frames, outside.expand_as(frames), smoothness=_SMOOTHNESS).forward
    paths = torch.cat(list(accumulate(forward.split(1), chained)))
    held = torch.cat([frames[:1], warp(frames[1:], paths)])[:, 0]
    apart = blur(held - held.median(0).values).abs_()
    usual = apart.median(0).values
    is_foreign = (apart > _FOREIGN) & (apart > _USUAL_MISFITS * (1.5 * usual))
    inside, around = is_foreign & region, is_foreign & ~dilated(region, _STRIDE // 2)
    areas = inside.sum((1, 2))
    area = float(areas[:marked].amin())
    # Where the scene is as restless around the mark, nothing in it stands out.
    if area < _FEWEST_PIXELS or around[:marked].float().mean() * region.sum() > area / 2:
        return 0
    count, last = 0, inside[marked - 1]
    for now in inside[marked:]:
        last = now & dilated(last, _STRIDE)
        if last.sum() < (_SAME_AREA * area if count == 0 else _FEWEST_PIXELS / 4):
            break
        count += 1
    return count
