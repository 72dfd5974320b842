"""How long the browser page takes to answer."""

import time
from fractions import Fraction
from itertools import product
from pathlib import Path
from statistics import median

import av
import numpy as np
from av.video.frame import PictureType

from .. import clips
from ..internals import Session
from .commands import run_command
from .footage import LOGO, NONLOCAL
from .measuring import Bench, show


def answers(bench: Bench) -> None:
    preview(bench)
    stepping(bench)


def preview(bench: Bench) -> None:
    """The 720p logo: the first preview in a page that shows frame 60, against the whole job."""
    path = clips.sample_path("bunny")
    whole = run_command(
        bench, ("restore", path, "--rect", ",".join(map(str, LOGO)), *NONLOCAL), "restored.mp4"
    )
    session = Session(str(path), None, bench.out / "marks.json", False, {"device": bench.device})
    document = session.marks.load()[0] | {"marks": [{"tool": "rectangle", "box": list(LOGO)}]}
    session.frame(60)
    began = time.perf_counter()
    session.repaired(60, document)
    seconds = time.perf_counter() - began
    show(
        ("Preview, s", "Whole job, s", "Share"), [(seconds, whole.seconds, seconds / whole.seconds)]
    )


def stepping(bench: Bench) -> None:
    """The page's frames, in two minutes of 1080p H.264 with a key frame every ten seconds."""
    path = bench.out / "two-minutes.mp4"
    if not path.exists():
        _write_two_minutes(path)
    session = Session(str(path), None, bench.out / "long.json", False, {"device": bench.device})

    def seconds(number: int) -> float:
        began = time.perf_counter()
        session.frame(number)
        return time.perf_counter() - began

    starts = np.random.default_rng(0).integers(1, session.seeker.length - 1, 15).tolist()
    rows = [[seconds(start + step) for step in (0, 1, -1)] for start in starts]
    show(("Jump, s", "Step on, s", "Step back, s"), [list(map(median, zip(*rows, strict=True)))])


def _write_two_minutes(path: Path) -> None:
    """Ten seconds are encoded, and their packets are repeated."""
    with av.open(clips.sample_path("bunny")) as sample:
        frames = [frame.reformat(1920, 1080) for frame in sample.decode(video=0)]
    with av.open(path, "w") as output:
        stream = output.add_stream(
            "libx264", 25, {"preset": "veryfast", "crf": "20", "sc_threshold": "0"}
        )
        stream.width, stream.height, packets = 1920, 1080, []
        for index, frame in enumerate((frames + frames[::-1])[:250]):
            frame.pts, frame.time_base, frame.pict_type = index, Fraction(1, 25), PictureType.NONE
            packets += stream.encode(frame)
        packets += stream.encode(None)
        for start, packet in product(range(0, 3000, 250), packets):
            again = av.Packet(bytes(packet))
            again.pts, again.dts = start + (packet.pts or 0), start + (packet.dts or 0)
            again.time_base, again.is_keyframe, again.stream = (
                packet.time_base,
                packet.is_keyframe,
                stream,
            )
            output.mux(again)
