"""Stuck pixels: points that keep their value in every frame, whatever the scene around them does.

The top of a highlight keeps its value too, while its slopes move. So a point must also be one that
no lens can make: a step from one pixel to the next, or the pure colour of a single photosite.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._vision.morphology import true_indices
from ..._vision.tracking import Places, unravelled
from ..neighbours import Neighbours, mean_of, median_of

#: Only the scene's passing behind a point proves that it is no lamp, rivet or star.
DOUBTFUL = 1  #: the label of a stuck pixel in a still scene
SURE = 2  #: the label of one behind which the scene moves

# Tuned on stuck pixels and 2×2 clusters over thirty shots, raw and compressed; on blurred hot
# pixels among stars; and on those shots and eleven films as they are.
_FEWEST_FRAMES = 4  # frames that it takes to judge a pixel
_MOVING = 6.0  # levels of change all around a point, which noise alone seldom gives
_CANDIDATE = 15  # levels by which it must stand out in the least, or the greatest, of all frames
_STANDS_OUT = 20.0  # levels by which it must stand out in their median
_STILLER = 0.2  # its change, as a share of its neighbours'
_SHARPER = 15.0  # no lens makes a point that stands out this many times more than its neighbours do
_SHARPER_IF_STILLER = 5.0  # the same for a point that also holds stiller than they do
_UNMISTAKABLE = 25.0  # the same for a point that counts even beside an edge
_CLUSTER = 3  # neighbours that may be stuck with it
_DRIFTING = 0.25  # pixels a frame by which the scene must move past a hot pixel
_PLAIN = 0.3  # of its contrast: a point's surroundings vary less than this
_PLAIN_IF_SHARP = 0.2  # the same for a sharp one, which a crisp texture has too
_STUCK = 0.06  # of its contrast: a stuck pixel changes less than this, even after compression
_STEADY = 0.14  # of its contrast: a hot pixel changes less than this
_PURE = 0.5  # of its contrast: one of its channels is raised by less than this
_GLARING = 70.0  # levels from which a hot pixel need not have a pure colour
_HALO = 0.12  # of its contrast: a neighbour that is raised by more is masked with it
_CLEARING = 8  # pixels within which a like point makes it part of a pattern


def detect_dead_pixels(frames: Neighbours[Tensor], drift: Tensor, sensitivity: float) -> Tensor:
    """Label each pixel of ``(B, 3, H, W)`` frames, in bytes, as 0, `DOUBTFUL` or `SURE`.

    ``drift`` is how many pixels a frame most of the scene moves, steadily, around each.
    """
    own, others = frames.own, frames.by_lag.values()
    found = torch.zeros_like(own[:, :1], dtype=torch.uint8)
    least, most = own.clone(), own.clone()
    for other in others:
        least.clamp_(max=other)
        most.clamp_(min=other)
    # What moves is gone from the least of all frames, and from the greatest.
    has_enough = frames.sides.sum(0)[:, None, None] + 1 >= _FEWEST_FRAMES
    if not len(at := true_indices(_peaks(torch.cat([least, ~most], 1)) & has_enough)):
        return found
    places = unravelled(at, found[:, 0].shape)
    square = _square_indices(places, 2, own)
    values = torch.stack([one.take(square) for one in (own, *others)]).float()
    counted, drifting = frames.counted_with_own[:, places.frame], drift[places.frame] > _DRIFTING
    dead = _dead_parts(values, counted, drifting, sensitivity)
    if not len(chosen := true_indices(dead.flatten(1).amax(1) > 0)):
        return found
    places = Places(*(axis[chosen] for axis in places))
    is_lone = _is_lone(own, places) | _is_lone(least, places)  # a star may be passing it now
    labels = dead[chosen] * is_lone[:, None, None]
    found.view(-1).scatter_reduce_(
        0, _square_indices(places, 2, found).flatten(), labels.flatten(), "amax"
    )
    return found


def _peaks(planes: Tensor) -> Tensor:
    """Find the pixels that, in some plane, are well above all of the eight two away."""
    height, width = (side - 4 for side in planes.shape[-2:])
    parts = [planes[..., y : y + height, x : x + width] for y in (0, 2, 4) for x in (0, 2, 4)]
    middle, most = parts.pop(4), parts.pop().clone()
    for part in parts:
        most.clamp_(min=part)
    return pad((middle.maximum(most) - most).amax(1) > _CANDIDATE, (2, 2, 2, 2))


def _square_indices(places: Places, radius: int, images: Tensor) -> Tensor:
    """Give the ``(N, channels, side, side)`` flat indices of the images around each place."""
    channels, height, width = images.shape[1:]
    steps = torch.arange(-radius, radius + 1, device=images.device)
    planes = channels * places.frame[:, None] + torch.arange(channels, device=images.device)
    rows = (places.row[:, None] + steps).clamp_(0, height - 1)
    columns = (places.column[:, None] + steps).clamp_(0, width - 1)
    return (width * (height * planes[..., None] + rows[:, None]))[..., None] + columns[
        :, None, None
    ]


def _is_lone(frames: Tensor, places: Places) -> Tensor:
    """Say whether each point is no dot of a dotted line, of a letter or of a texture."""
    squares = frames.take(_square_indices(places, _CLEARING, frames)).short()
    apart = (squares - squares[..., _CLEARING, _CLEARING, None, None]).abs_().amax(1).float()
    alike = apart < apart.mean((1, 2), keepdim=True) / 3
    core = slice(_CLEARING - 1, _CLEARING + 2)
    return alike.sum((1, 2)) == alike[:, core, core].sum((1, 2))


def _dead_parts(values: Tensor, counted: Tensor, drifting: Tensor, sensitivity: float) -> Tensor:
    """Label the dead ``(N, 5, 5)`` parts of the candidates' squares, ``(T, N, 3, 5, 5)``."""
    usual = median_of(values, counted, upper=True)
    change = mean_of((values - usual).abs_(), counted)
    usual, change = usual.transpose(0, 1), change.transpose(0, 1)
    (point, near, far), (own_change, near_change, far_change) = _rings(usual), _rings(change)
    contrast = (point - point.clamp(*far.aminmax(dim=0))).abs_()
    is_point, variation = contrast > _STANDS_OUT / sensitivity, far.std(0)
    # Each step to a neighbour is set against that neighbour's own step to the next.
    steps = ((point - near).abs_() / ((near - far).abs_() + 2)).sort(0).values[_CLUSTER]
    is_stiller = own_change < _STILLER * (far_change.amin(0) - 1)
    # In a still scene only its sharpness tells a stuck pixel from a distant lamp.
    stuck = is_point & (steps > torch.where(is_stiller, _SHARPER_IF_STILLER, _SHARPER))
    stuck &= (variation < _PLAIN_IF_SHARP * contrast) | (steps > _UNMISTAKABLE)
    stuck &= (own_change < _STUCK * contrast) & (own_change <= near_change.mean(0) / 2 + 1)
    # Demosaicing blurs a hot pixel like a star, and a plain sky shows no change beside it. But a
    # star drifts with the rest.
    raised = usual - far.mean(0)[..., None, None]
    lowest, highest = raised[..., 2, 2].aminmax(dim=0)
    hot = is_point & (own_change < _STEADY * contrast) & (variation < _PLAIN * contrast) & drifting
    hot &= (raised[..., 2, 2] > 0) & ((lowest < _PURE * highest) | (highest > _GLARING))
    halo = (raised > _HALO * contrast[..., None, None]) & hot[..., None, None]
    parts = pad(halo.any(0)[:, 1:-1, 1:-1], (1, 1, 1, 1))
    parts[:, 2, 2] |= stuck.any(0)
    scene_moves = drifting | (far_change.amin(0) > _MOVING).any(0)
    return parts.byte() * (DOUBTFUL + scene_moves.byte())[:, None, None]


def _rings(squares: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Split ``(…, 5, 5)`` into its middle, and the eight pixels at one step and at two."""
    near, far = (part.flatten(-2) for part in (squares[..., 1:4, 1:4], squares[..., ::2, ::2]))
    inner, outer = (torch.cat([x[..., :4], x[..., 5:]], -1).movedim(-1, 0) for x in (near, far))
    return squares[..., 2, 2], inner, outer
