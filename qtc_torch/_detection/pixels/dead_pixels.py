"""Stuck pixels: points that keep their value, whatever the scene around them does.

The networks see colour at half the size only, and find fewer of them than this rule does.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._vision.morphology import true_indices

#: Only the scene's passing behind a point proves that it is no lamp, rivet or star.
DOUBTFUL = 1  #: the label of a stuck pixel in a still scene
SURE = 2  #: the label of one behind which the scene moves

# Tuned on stuck pixels and 2×2 clusters over the paper's clips, raw and compressed; on blurred hot
# pixels among stars; and on a screen recording.
_FEWEST_FRAMES = 4  # frames that it takes to judge a pixel
_MOST_FRAMES = 6  # frames that are used for that
_MOVING = 6.0  # levels of change all around a point, which noise alone seldom gives
_CANDIDATE = 15  # levels by which it must stand out in this frame
_STANDS_OUT = 20.0  # levels by which it must stand out in the mean of all
_STILLER = 0.2  # its change, as a share of its neighbours'
_SHARPER = 4.0  # no lens makes a point that stands out this many times more than its neighbours do
_DRIFTING = 0.3  # pixels a frame by which the scene must move past a hot pixel
_STEADY = 0.14  # of its contrast: a hot pixel changes less than this
_PLAIN = 0.3  # of its contrast: its surroundings vary less than this
_HALO = 0.12  # of its contrast: a neighbour that is raised by more is masked with it
_CLEARING = 8  # pixels within which a like point makes it part of a pattern


def detect_dead_pixels(
    frames: Sequence[Tensor], drifts: Sequence[Tensor], sensitivity: float
) -> Tensor:
    """Label each pixel of the first ``(1, 3, H, W)`` frame as 0, `DOUBTFUL` or `SURE`.

    ``drifts`` are how far most of the scene moves to the frames beside it.
    """
    own = frames[0]
    found = torch.zeros_like(own[:, :1], dtype=torch.uint8)
    if len(frames) < _FEWEST_FRAMES:
        return found
    frames = frames[:: -(-len(frames) // _MOST_FRAMES)]
    if not len(at := true_indices(_outliers_in_both(own, frames[-1]))):
        return found
    square = _square_indices(at, 2, own)
    values = torch.cat([frame.flatten(2)[..., square] for frame in frames]).float()
    drifting = torch.stack(list(drifts)).abs().sum(1).mean() > _DRIFTING
    dead = _dead_parts(values, _is_lone(own, at), drifting, sensitivity)
    found.view(-1).scatter_reduce_(0, square.flatten(), dead.flatten(), "amax")
    return found


def _outliers_in_both(frame: Tensor, other: Tensor) -> Tensor:
    """Find the pixels outside the range of the eight two away, here and in the ``other``."""
    height, width = (side - 4 for side in frame.shape[-2:])
    parts = [frame[..., y : y + height, x : x + width] for y in (0, 2, 4) for x in (0, 2, 4)]
    middle = parts.pop(4)
    least, most = parts[0].clone(), parts[0].clone()
    for part in parts[1:]:
        least.clamp_(max=part)
        most.clamp_(min=part)
    apart = (middle.maximum(most) - most).maximum(least - middle.minimum(least))
    later = other[..., 2:-2, 2:-2]
    apart.mul_(middle.maximum(later) - middle.minimum(later) < apart >> 1)
    return pad(apart.amax(1) > _CANDIDATE, (2, 2, 2, 2))


def _square_indices(at: Tensor, radius: int, like: Tensor) -> Tensor:
    """Give the ``(N, side, side)`` flat indices around each pixel."""
    height, width = like.shape[-2:]
    steps = torch.arange(-radius, radius + 1, device=at.device)
    rows = (at[:, None] // width + steps).clamp_(0, height - 1)
    return width * rows[..., None] + (at[:, None] % width + steps).clamp_(0, width - 1)[:, None]


def _is_lone(frame: Tensor, at: Tensor) -> Tensor:
    """Not a dot of a dotted line, of a letter or of a texture."""
    pixels = frame.flatten(2)[0]
    apart = (
        pixels[:, _square_indices(at, _CLEARING, frame)].short() - pixels[:, at, None, None]
    ).abs_()
    apart = apart.amax(0).float()
    alike = apart < apart.mean((1, 2), keepdim=True) / 3
    core = slice(_CLEARING - 1, _CLEARING + 2)
    return alike.sum((1, 2)) == alike[:, core, core].sum((1, 2))


def _dead_parts(values: Tensor, lone: Tensor, drifting: Tensor, sensitivity: float) -> Tensor:
    """Mask the dead ``(N, 5, 5)`` parts of the candidates' squares, ``(T, 3, N, 5, 5)``."""
    mean = values.mean(0)
    change = (values - mean).abs_().mean(0)
    (point, near, far), (own_change, near_change, far_change) = _rings(mean), _rings(change)
    contrast = (point - point.clamp(*far.aminmax(dim=0))).abs_()
    stands_out = contrast > _STANDS_OUT / sensitivity
    stiller = own_change < _STILLER * (far_change.amin(0) - 1)
    # In a still scene only its sharpness tells a stuck pixel from a distant lamp.
    alone = (point - point.clamp(*near.aminmax(dim=0))).abs_()
    sharp = alone > _SHARPER * ((near - far).abs_().amax(0) + 2)
    sharp &= lone & (own_change <= near_change.mean(0) / 2)
    # Demosaicing blurs a hot pixel like a star, and a plain sky shows no change beside it. But a
    # star drifts with the rest.
    hot = (own_change < _STEADY * contrast) & (far.std(0) < _PLAIN * contrast) & lone & drifting
    halo = (mean - far.mean(0)[..., None, None]).abs_() > _HALO * contrast[..., None, None]
    parts = pad((halo & (hot & stands_out)[..., None, None]).any(0)[:, 1:-1, 1:-1], (1, 1, 1, 1))
    parts[:, 2, 2] |= (stands_out & (stiller | sharp)).any(0)
    scene_moves = drifting | (far_change.amin(0) > _MOVING).any(0)
    return parts.byte() * (DOUBTFUL + scene_moves.byte())[:, None, None]


def _rings(squares: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Split ``(…, 5, 5)`` into its middle, and the eight pixels at one step and at two."""
    near, far = (part.flatten(-2) for part in (squares[..., 1:4, 1:4], squares[..., ::2, ::2]))
    inner, outer = (torch.cat([x[..., :4], x[..., 5:]], -1).movedim(-1, 0) for x in (near, far))
    return squares[..., 2, 2], inner, outer
