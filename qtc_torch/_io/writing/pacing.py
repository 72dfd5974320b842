"""Fitting frames to what an output's clock can say, so that duration and lip sync survive."""

from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import NamedTuple

from ..._base.warning import warn
from ..frames import Frame

_SHORTEST_GIF_DELAY = Fraction(1, 50)  # players take anything shorter for a tenth of a second


class Showing(NamedTuple):
    frame: Frame
    start: Fraction
    duration: Fraction


def as_timed(frames: Iterable[Frame], origin: Fraction, rate: Fraction) -> Iterator[Showing]:
    """In seconds from ``origin``. A frame with no time follows the last."""
    end = Fraction(0)
    for frame in frames:
        start, duration = (
            end if frame.time is None else frame.time - origin,
            frame.duration or 1 / rate,
        )
        yield Showing(frame, start, duration)
        end = start + duration


def at_constant_rate(showings: Iterable[Showing], rate: Fraction) -> Iterator[Showing]:
    """Each frame fills the slots that it lasts for, and the first any before it too."""
    slot = 0
    for frame, start, duration in showings:
        stop = int((start + duration) * rate + Fraction(1, 2))
        # A frame that jitter has squeezed out is kept, while that leaves it under a frame late.
        if stop <= slot and slot - start * rate < 1:
            stop = slot + 1
        if stop <= slot:
            warn(f"frames that come faster than {float(rate):g} a second are left out")
        yield from (Showing(frame, place / rate, 1 / rate) for place in range(slot, stop))
        slot = max(slot, stop)


def for_gif(showings: Iterable[Showing]) -> Iterator[Showing]:
    """In hundredths of a second, and never fewer than two of them."""
    held, end = None, Fraction(0)
    for frame, start, duration in showings:
        start, end = (
            Fraction(round(start * 100), 100),
            Fraction(round((start + duration) * 100), 100),
        )
        if held and start - held.start < _SHORTEST_GIF_DELAY:
            continue
        if held:
            yield held._replace(duration=start - held.start)
        held = Showing(frame, start, duration)
    if held:
        yield held._replace(duration=max(end - held.start, _SHORTEST_GIF_DELAY))
