"""Filling a wide, persistent hole, from wherever in the shot its scene is in view.

A backward sweep and a forward one each gather what their key frames show. Where they disagree
with the picture around the hole, the structure around it is continued and given a texture. Where
they show nothing, a picture is made once from patches, and moves with the scene. Where a still
background fits the rim of the hole, it takes the place of all that.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from ...._vision.filters import blur, detail, enlarged, mean_over_time, pooled
from ...._vision.flow import chained, is_inside, sample, sampling_grid
from ...._vision.morphology import anywhere
from ...._vision.pyramids import pyramid_fill
from ...._vision.regions import Region, bounds
from ...._vision.seams import seam_correction
from ..._problem import Problem
from ..grain import grain_in, lay_grain
from ..letterbox import cropped, picture_of, with_flat_bars
from ..schedule import EFFORTS
from ..synthesis.edges import continue_structure
from ..synthesis.exemplars import synthesise
from .background import Background, background_of
from .comparison import CELL
from .key_frames import KeyFrames, weight_of
from .steadied_shot import Keep, SteadiedShot

# Tuned on large holes in four 432×240 clips, and a logo in 720p.
_RING = 16  # pixels around the hole in which key frames are compared
_STRUCTURE_ERROR = 0.6  # a continued structure's squared error at the rim, over the roughness
_DEPTH_POWER = 0.5  # the power of the depth in the hole by which that error grows
_STRUCTURE_CELLS = 9  # from the rim to the middle
_TEXTURE_GAIN = 1.38  # the factor on the fine detail that is laid over a guess
_STEADYING = 0.5  # the share by which a guess is moved to its mean over nearby frames
_STEADYING_FRAMES = 3.0  # frames over which the weights of that mean fall by e
_FAINT = 1 / 255  # of white: detail of this size is half suppressed
_STRONGEST = 12 / 255  # of white: the limit of any detail that is laid over
_LEAST_WEIGHT = 1e-4  # of the key frames, below which they show nothing
_STEADY = 0.3  # the share of the detail lost in following it, up to which synthesis is used fully
_RESTLESS = 0.6  # the share from which it is not used at all
_SCALES = 4  # scales of the patch synthesis
_BROAD = 16  # pixels: shapes of this size follow each frame's own surroundings


class Swept(NamedTuple):
    estimate: Tensor
    unseen: Tensor  #: ``(T, H, W)``: the missing pixels that no frame of the shot shows


def fill_through_shot(
    chunk: Callable[[int], Problem],
    count: int,
    options: Any,
    keep: Keep = lambda place, tensors: lambda: tensors,
) -> Iterator[Swept]:
    """Fill a wide hole, and give the estimate for each of ``count`` chunks of frames in turn."""
    hidden = torch.stack([~chunk(place).observed.all(0)[..., 0] for place in range(count)]).any(0)
    rows, columns = picture = picture_of(chunk(count // 2))
    inner = _swept(
        lambda place: cropped(chunk(place), picture), count, hidden[picture], options, keep
    )
    is_in_picture = bool(hidden[picture].any())
    for place in range(count):
        swept, problem = next(inner) if is_in_picture else None, chunk(place)
        estimate, unseen = (
            with_flat_bars(problem, picture),
            torch.zeros_like(problem.observed[..., 0]),
        )
        if swept:
            estimate[:, rows, columns], unseen[:, rows, columns] = swept
        yield Swept(estimate, unseen)


def _swept(
    chunk: Callable[[int], Problem], count: int, hidden: Tensor, options: Any, keep: Keep
) -> Iterator[Swept]:
    view = bounds(hidden.cpu().numpy(), 1, _RING, hidden.shape)
    keys = EFFORTS[options.effort].keys

    shot = SteadiedShot(chunk, count, view, keep)

    kept, last = {}, shot.frames(count - 1)[-1]
    later = KeyFrames(keys, last, view)
    for place in reversed(range(count)):
        frames, (onward, back) = shot.frames(place), shot.flows(place)
        later.make_room(onward)
        shown = [later.step(frames[t], onward[t]) for t in reversed(range(len(frames)))]
        kept[place] = keep(place, [torch.stack(shown[::-1]), back])

    earlier, texture = KeyFrames(keys, last, view), None
    last_flow = torch.zeros_like(back[:1])
    for place in range(count):
        problem, frames = chunk(place), shot.frames(place)
        sums, back = kept.pop(place)()
        flows, last_flow = torch.cat([last_flow, back[:-1]]), back[-1:]
        earlier.make_room(flows)
        sums = sums + torch.stack([earlier.step(*pair) for pair in zip(frames, flows, strict=True)])
        inside = frames[..., view[0], view[1]]
        fill = _merged(inside, sums)
        texture = texture or _Texture(frames[:1], fill.picture[:1], view)
        made, made_share = texture.along(flows, inside)
        hole = 1 - inside[:, 3:]
        nothing = (sums[:, 3:4] < _LEAST_WEIGHT) * hole
        share = blur(nothing * made_share, 2) / blur(hole, 2).clamp(min=1e-3)
        picture = fill.picture + _detail(fill, sums, detail(made))
        # The broadest shapes follow each frame's own surroundings, as the light may change.
        picture = picture.lerp(made + _broad(fill.picture - made), share)
        picture = picture + seam_correction(inside[:, :3] - picture, inside[:, 3:])
        background = background_of(shot.sources(place, frames), view, _shown(sums))
        if background:
            picture = _with_background(picture, background, inside)
            nothing = nothing * (background.share < 0.5)
        estimate, unseen = problem.data.clone(), torch.zeros_like(problem.observed[..., 0])
        unseen[:, view[0], view[1]] = nothing[:, 0] > 0
        estimate[:, view[0], view[1]] = shot.exposure(place).applied(picture).movedim(1, -1)
        yield Swept(problem.project(estimate), unseen)


class _Fill(NamedTuple):
    picture: Tensor
    confidence: Tensor  #: the key frames' share; the continued structure has the rest


class _Texture:
    """A picture for the first frame's hole, which then follows the motion."""

    def __init__(self, frame: Tensor, guess: Tensor, view: Region) -> None:
        picture, known = frame[:, :3].clone(), frame[:, 3:]
        picture[..., view[0], view[1]] = guess
        picture = picture.lerp(frame[:, :3], known)
        self.image = synthesise(picture, known, _SCALES)
        self.corner, self.size = (view[0].start, view[1].start), guess.shape[-2:]
        self.shifts = torch.zeros_like(pooled(guess[:, :2], CELL))
        self.steadiness: Tensor | None = None

    def along(self, flows: Tensor, frames: Tensor) -> tuple[Tensor, Tensor]:
        """Move the picture into each coming frame, and say from 0 to 1 how well it fits there."""
        path = []
        for flow in flows:
            self.shifts = chained(flow[None], self.shifts, CELL)
            path.append(self.shifts)
        flow = enlarged(torch.cat(path), CELL, self.size)
        images = self.image.expand(len(flows), -1, -1, -1)
        grid = sampling_grid(flow, images, self.corner)
        made = sample(images, grid, "bicubic", "reflection")
        # Once the scene has left it behind it fades out, and does not come back.
        now = _steadiness(made, frames)
        before = now if self.steadiness is None else self.steadiness
        self.steadiness = now.minimum(before)
        progress = torch.linspace(0, 1, len(made), dtype=made.dtype, device=made.device).view(
            -1, 1, 1, 1
        )
        return made, is_inside(grid) * (before + progress * (self.steadiness - before))


def _with_background(picture: Tensor, background: Background, frames: Tensor) -> Tensor:
    """Lay the background in, with the grain that a median has lost."""
    picture, known = picture.lerp(background.picture, background.share), frames[:, 3]
    is_median = (background.share[:, 0] > 0.5) & (known == 0)
    residuals = (frames[:, :3] - background.picture).mean(1) * known
    if anywhere(is_median) and (grain := grain_in(residuals, known)) is not None:
        lay_grain(picture.movedim(1, -1), is_median, grain)
    return picture


def _shown(sums: Tensor) -> Tensor:
    """Give the weighted mean of the key frames."""
    return sums[:, :3] / sums[:, 3:4].clamp(min=1e-20)


def _merged(frames: Tensor, sums: Tensor) -> _Fill:
    """Weigh the key frames against the structure, by the error that each is expected to have."""
    colour, known = frames[:, :3], frames[:, 3:]
    weight, shown = sums[:, 3:4], _shown(sums)
    depth, deepest = _depth(known)
    inland = pooled(blur(known, 3) ** 8, CELL)
    roughness = pooled(detail(colour).square().mean(1, keepdim=True), CELL)
    roughness = pyramid_fill(blur(roughness * inland), blur(inland)) + (0.5 / 255) ** 2
    # A continued structure errs more in rough surroundings, and with the distance from them.
    expected = enlarged(_STRUCTURE_ERROR * roughness * depth**_DEPTH_POWER, CELL, known.shape[-2:])
    odds = weight / weight_of(expected)
    confidence = odds / (1 + odds)
    sure = torch.lerp(confidence, known, known)
    best = shown.lerp(colour, known)
    structure = continue_structure(best, sure, scale=max(1, round(deepest / _STRUCTURE_CELLS)))
    picture = structure.lerp(shown, confidence)
    return _Fill(picture + _steadying(picture, confidence), confidence)


def _steadying(picture: Tensor, confidence: Tensor) -> Tensor:
    """Give the change that takes a guess's broad shapes towards their mean over time."""
    cells = pooled(picture, CELL)
    mean = mean_over_time(cells, _STEADYING_FRAMES)
    return enlarged(mean - cells, CELL, picture.shape[-2:]) * (_STEADYING * (1 - confidence))


def _depth(known: Tensor) -> tuple[Tensor, float]:
    """Give each cell's distance from an observed pixel, up to a limit, and the greatest."""
    reached = (pooled(known, CELL) > 0).to(known.dtype)
    depth = torch.full_like(reached, CELL / 2)
    for radius in (1, 1, 1, 1, 2, 2, 4, 4, 8, 8):
        depth.add_(1 - reached, alpha=radius * CELL)
        for kernel, padding in (
            ((2 * radius + 1, 1), (radius, 0)),
            ((1, 2 * radius + 1), (0, radius)),
        ):
            reached = max_pool2d(reached, kernel, 1, padding)
    return depth, float(depth.amax())


def _steadiness(made: Tensor, frames: Tensor) -> Tensor:
    """Judge from 0 to 1 whether the first frame, moved along, has these frames' detail.

    Water and crowds do not keep theirs, and a picture that was made once would stand out.
    """
    known = blur(frames[:, 3:], 3) ** 8
    ours, theirs = (detail(x.mean(1, keepdim=True), 6) * known for x in (made, frames[:, :3]))
    lost = (ours - theirs).square().mean() / (theirs.square().mean() + _FAINT**2)
    return ((_RESTLESS - lost) / (_RESTLESS - _STEADY)).clamp(0, 1)


def _broad(images: Tensor) -> Tensor:
    return enlarged(blur(pooled(images, _BROAD)), _BROAD, images.shape[-2:])


def _detail(fill: _Fill, sums: Tensor, made: Tensor) -> Tensor:
    """Give the fine detail that the blend lacks, from the best key frame or from synthesis."""
    weight = sums[:, 7:]
    sharpest = fill.picture.lerp(sums[:, 4:7] / weight.clamp(min=1e-30), weight / (weight + 1e-9))
    real = blur(weight / (weight + 1e-9))
    texture = made.lerp(detail(sharpest), real)
    # A strong stroke in the wrong place shows far more than a faint one.
    texture = (texture / _STRONGEST).tanh_().mul_(_STRONGEST)
    # Grain too faint to see would only add error.
    energy = blur(texture.square().mean(1, keepdim=True), 3)
    visible = energy / (energy + _FAINT**2)
    return visible * _TEXTURE_GAIN * (1 - fill.confidence) * texture
