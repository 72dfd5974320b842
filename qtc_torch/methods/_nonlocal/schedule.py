"""What each round of ``qt-nonlocal`` does, from the effort asked for and the data."""

import math
from dataclasses import dataclass
from itertools import cycle
from typing import NamedTuple

from ..._base.options import Options, non_default, option
from .._outliers import outliers_option
from .groups.holes import Holes

SIDE = 12  #: pixels a side of a patch
GROUP_SIZE = 40  #: patches in a group


class Effort(NamedTuple):
    rounds: float  #: as a multiple of the default's
    reach: int  #: frames on each side that may fill a thin, persistent hole
    neighbours: int  #: frames on each side that a transient hole is regressed on
    keys: int  #: the most key frames on each side for a persistent hole
    leniency: float = 1.0  #: how much more readily dense dirt is left to the cheap fill
    finishing: int = 0  #: more rounds for scattered damage, with smaller patches in larger groups


EFFORTS = {
    "fast": Effort(0.35, 4, 2, 4, leniency=5.0),
    "default": Effort(1.0, 10, 3, 10),
    "best": Effort(2.5, 20, 4, 16, finishing=18),
}


@dataclass(frozen=True, kw_only=True)
class NonlocalOptions(Options):
    effort: str = option("default", "time against quality", choices=tuple(EFFORTS))
    noise: float | str | None = option(
        None,
        "σ of the observed pixels' noise, in 8-bit levels, or auto",
        least=0,
        most=255,
        choices=("auto",),
    )
    noise_strength: float = option(
        1.0, "scales the noise taken from luma; 0 for none", least=0, most=4
    )
    chroma_strength: float = option(
        1.0, "scales the noise taken from chroma; 0 for none", least=0, most=4
    )
    keep_grain: float = option(0.0, "the share of the luma's noise to put back", least=0, most=1)
    outliers: str | None = outliers_option()

    def __post_init__(self) -> None:
        super().__post_init__()
        idle = [name for name in non_default(self) if name not in ("effort", "noise", "outliers")]
        if idle and self.noise is None:
            raise ValueError(f"{idle[0]} does nothing without noise: give --noise auto, or a σ")


class Round(NamedTuple):
    depth: int  #: frames in a patch
    frames: int  #: frames searched
    radius: int  #: pixels searched around the path
    noise: float  #: σ, as a share of each group's spread
    gain: float  #: how hard each observed pixel pulls on its surroundings
    colour: bool  #: brightness alone costs a third, and does for the early rounds
    side: int = SIDE  #: of a patch
    size: int = GROUP_SIZE


class _Grouping(NamedTuple):
    side: int
    depth: int
    size: int
    frames: int


# Tuned on crops of suzie, container, akiyo, bus, stefan and tempete at SR 0.1.
_FINISHING = (_Grouping(8, 1, 100, 19), _Grouping(6, 3, 100, 15), _Grouping(6, 1, 64, 19))
_FINISHING_IN_COLOUR = 2  # rounds


def plan(effort: str, length: int, holes: Holes, time_weight: float) -> list[Round]:
    """``time_weight`` is the smooth fill's, which measures how still the clip is."""
    hardness = min(holes.sparseness / 0.9, 1.1) ** 2
    scattered, still = holes.is_sparse, time_weight >= 100
    # Where other frames have already filled a hole well, strong filtering would only blur it.
    rough = not scattered and (holes.fixed or time_weight < 1)
    first, last = (0.7, 0.25) if rough else (0.3, 0.1)
    first += (0.5 if still else 1.2) * hardness
    last += 0.05 * hardness
    finishing = EFFORTS[effort].finishing * scattered
    count = max(3, round((1 if finishing else EFFORTS[effort].rounds) * (6 + 18 * hardness)))
    rounds = []
    for index in range(count):
        progress = index / (count - 1)
        depth = min(_depth(holes, scattered, progress), max(length - 1, 1))
        # Fast motion strays from the estimated path, so it is searched wider and less far.
        wide = not still and (time_weight < 1 or index % 2 == 0)
        frames = min(11 if wide else 21, length - depth + 1)
        rounds.append(
            Round(
                depth,
                frames,
                radius=max(2 if wide else 1, _least_radius(frames, GROUP_SIZE)),
                noise=first * (last / first) ** progress,
                gain=1 + 1.5 * hardness,
                colour=not scattered or index >= count - max(3, 0.4 * count),
            )
        )
    return rounds + _finishing(finishing, length, hardness)


def _finishing(count: int, length: int, hardness: float) -> list[Round]:
    """Small patches hold too few observed pixels to be matched until the estimate is good."""
    first, last = 0.17 + 0.25 * hardness, 0.08 + 0.05 * hardness
    rounds = []
    for index, (side, depth, size, frames) in zip(range(count), cycle(_FINISHING)):
        depth = min(depth, max(length - 1, 1))
        frames = min(frames, length - depth + 1)
        rounds.append(
            Round(
                depth,
                frames,
                radius=max(2, _least_radius(frames, size)),
                noise=first * (last / first) ** (index / (count - 1)),
                gain=1 + 0.8 * hardness,
                colour=index >= count - _FINISHING_IN_COLOUR,
                side=side,
                size=size,
            )
        )
    return rounds


def _least_radius(frames: int, size: int) -> int:
    """Wide enough for a group to have a choice of patches."""
    return math.ceil((math.sqrt(2.5 * size / frames) - 1) / 2)


def _depth(holes: Holes, scattered: bool, progress: float) -> int:
    """Deep patches match more surely, and tie a hole to the frames on both sides of it."""
    if holes.lost_frames:
        return 3
    if scattered or holes.fixed:
        return 2 if progress < 0.5 else 1
    return 2
