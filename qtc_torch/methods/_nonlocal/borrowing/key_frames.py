"""A few frames that between them show what a hole hides, kept in register as a sweep moves on.

Only the displacement to each key frame is carried from frame to frame, so a source is sampled
once however far away it is. Around the hole a key frame can be compared with the present one.
That one comparison corrects its drift, matches its brightness and says how far to trust it.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._vision.filters import blur, enlarged, slopes
from ...._vision.flow import chained, sample, sampling_grid, solve_2x2
from ...._vision.regions import Region
from .comparison import CELL, compare

# Tuned on large holes in four 432×240 clips, and a logo in 720p.
_FEWEST = 3  # key frames that are kept in a still scene
_KEYS_A_PIXEL = 12  # more of them, for each pixel a frame that the scene moves
_LEAST_ERROR = (1 / 255) ** 2  # the squared error under which no key frame is trusted any further
_ERROR_UNSEEN = 0.03  # of a key frame that shares nothing with the present one
_AGEING = 0.06  # each frame through the hole adds this share to the error
_DRIFT_GAIN = 0.5  # the share of its measured drift by which a key frame is moved back
_DRIFT_STIFFNESS = 1e-4  # squared slopes under this say nothing of drift
_DRIFT_OUTLIER = 0.1  # of white: a difference of this size counts half towards the drift
_BRIGHTNESS_GAIN = 0.5  # the share of the offset around a hole that a key frame is given
_COMPARED_CELLS = 3  # cells on each side over which a key frame is compared
_SHARPNESS = 3  # a higher power of the weights picks one frame, where the plain ones average


class KeyFrames:
    def __init__(self, most: int, like: Tensor, view: Region) -> None:
        """``like`` is one ``(4, H, W)`` frame, and ``view`` the part of it around the hole."""
        self.view, self.corner = (slice(None), *view), (view[0].start, view[1].start)
        self.size = like[self.view].shape[-2:]
        self.frames = like.new_zeros(0, *like.shape)
        self.shifts = like.new_zeros(0, 2, *(-(-side // CELL) for side in self.size))
        self.ages = like.new_zeros(0, 1, 1, 1)
        self.most = most

    def make_room(self, flows: Tensor) -> None:
        """Allow as many key frames as these flows call for; a slow scene needs few."""
        wanted = min(_FEWEST + int(_KEYS_A_PIXEL * float(flows.abs().mean())), self.most)
        more = (0, 0, 0, 0, 0, 0, 0, max(wanted - len(self.frames), 0))
        self.frames, self.shifts = pad(self.frames, more), pad(self.shifts, more)
        self.ages = pad(self.ages, more, value=1e3)

    def step(self, frame: Tensor, flow: Tensor) -> Tensor:
        """Move on to ``frame``, colour and known share, whose cells were ``flow`` away in the last.

        Gives ``(8, h, w)``: the weighted sum of the key frames and the sum of its weights, then
        the same with sharper weights.
        """
        self.shifts = chained(flow.expand_as(self.shifts), self.shifts, CELL)
        self.ages += 1
        grid = sampling_grid(enlarged(self.shifts, CELL, self.size), self.frames, self.corner)
        moved = sample(self.frames[:, :3], grid, "bicubic")
        shown = sample(self.frames[:, 3:], grid, outside="zeros").square_().square_()
        here, known = frame[self.view][:3], frame[self.view][3:]
        offset, error = self._compare(here, moved, shown * known)
        local = enlarged(torch.cat([offset, weight_of(error)], 1), CELL, self.size)
        moved += local[:, :3]
        weights = local[:, 3:] * shown.square_()
        sharp = weights**_SHARPNESS
        sums = [(moved * weights).sum(0), weights.sum(0), (moved * sharp).sum(0), sharp.sum(0)]
        self._admit(frame, weights, 1 - known)
        return torch.cat(sums)

    def _compare(self, here: Tensor, moved: Tensor, compared: Tensor) -> tuple[Tensor, Tensor]:
        """Correct the drift, and give each cell's brightness offset and squared error."""
        difference = here - moved
        grey = difference.mean(1, keepdim=True)
        squared = difference.square().mean(1, keepdim=True)
        dy, dx = slopes(here.mean(0)[None, None])
        # An object that has moved says nothing of drift.
        steady = 1 / (1 + squared / _DRIFT_OUTLIER**2)
        drift = torch.cat([dy * dy, dx * dx, dy * dx], 1) * steady
        terms = [drift, torch.cat([dy, dx], 1) * (grey * steady)]
        offset, error, _, drifts = compare(
            difference, compared, _COMPARED_CELLS, _ERROR_UNSEEN, terms
        )
        yy, xx, yx, to_y, to_x = blur(drifts, 2).split(1, 1)
        self.shifts += _DRIFT_GAIN * solve_2x2(
            yy + _DRIFT_STIFFNESS, xx + _DRIFT_STIFFNESS, yx, to_y, to_x
        )
        error = error - _BRIGHTNESS_GAIN * offset.square().mean(1, keepdim=True)
        return _BRIGHTNESS_GAIN * offset, (error + _LEAST_ERROR) * (1 + _AGEING * self.ages)

    def _admit(self, frame: Tensor, weights: Tensor, hole: Tensor) -> None:
        """Put the new frame in the place of the one that the hole would miss least."""
        total = weights.sum(0) + 1e-6
        loss = ((total / (total - weights).clamp(min=1e-6)).log() * hole).sum((1, 2, 3))
        # The newest frames have had no time to show anything. Of equals, the oldest goes.
        ages = self.ages.flatten()
        slot = torch.where(ages <= 1, torch.inf, loss - 1e-6 * ages).argmin()[None]
        self.frames.index_copy_(0, slot, frame[None])
        self.shifts.index_fill_(0, slot, 0)
        self.ages.index_fill_(0, slot, 0)


def weight_of(error: Tensor) -> Tensor:
    """Weigh a source by its squared error. The weight is 1 for an error of ten levels."""
    return (error * (255 / 10) ** 2) ** -2
