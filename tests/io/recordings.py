"""Small files as other programs write them, and a reading of outputs that is none of ours."""

from fractions import Fraction

import av
import numpy as np

RATE = 48000


def planes(frame):
    """A frame's samples, by PyAV alone."""
    dtype = np.dtype("u1" if frame.format.components[0].bits <= 8 else "<u2")
    return [
        np.frombuffer(plane, dtype).reshape(plane.height, -1)[:, : plane.width]
        for plane in frame.planes
    ]


def decode(path):
    with av.open(str(path)) as container:
        return list(container.decode(video=0))


def noise_frames(pixel_format, width, height, count, seed=0):
    """Every code, legal or not."""
    random, frames = np.random.default_rng(seed), []
    for _ in range(count):
        frames.append(av.VideoFrame(width, height, pixel_format))
        for plane in planes(frames[-1]):
            plane[...] = random.integers(0, 2 ** frames[-1].format.components[0].bits, plane.shape)
    return frames


def write(
    path, frames, codec="ffv1", times=None, rate=25, sound=None, beep=1.0, setup=None, **tags
):
    """``sound`` is a codec, for two seconds of silence with a beep in it."""
    with av.open(str(path), "w") as output:
        video = output.add_stream(codec, rate, tags.pop("options", {}))
        video.width, video.height = frames[0].width, frames[0].height
        video.pix_fmt = tags.pop("pix_fmt", frames[0].format.name)
        tick = (
            Fraction(1, rate) if times is None or str(path).endswith("avi") else Fraction(1, 1000)
        )
        video.codec_context.time_base = tick
        delay, layout = tags.pop("delay", 0), tags.pop("layout", "mono")
        for name, value in tags.items():
            setattr(video.codec_context, name, value)
        audio = sound and output.add_stream(sound, RATE, layout=layout)
        if setup:
            setup(output)
        packets = []
        for index, frame in enumerate(frames):
            frame.pts, frame.time_base = (
                index if times is None else round(times[index] / tick),
                tick,
            )
            packets += video.encode(frame)
        packets += video.encode(None)
        if audio:
            audio.codec_context.bit_rate = 128_000
            clock = np.arange(round(delay * RATE), 2 * RATE) / RATE
            tone = np.sin(clock * 6000) * ((clock >= beep) & (clock < beep + 0.1)) / 2
            samples = av.AudioFrame.from_ndarray(tone[None].astype("f4"), "flt", "mono")
            samples.sample_rate, samples.pts = RATE, round(delay * RATE)
            samples.time_base = Fraction(1, RATE)
            packets += audio.encode(samples) + audio.encode(None)
        output.mux(sorted(packets, key=lambda p: (p.dts or 0) * p.time_base))
    return path


def flash_frames(times, size=(64, 48)):
    """Dark, but for the frame at one second."""
    levels = [220 if abs(time - 1) < 1e-3 else 40 for time in times]
    pictures = (np.full((*size[::-1], 3), level, np.uint8) for level in levels)
    return [av.VideoFrame.from_ndarray(p, "rgb24").reformat(format="yuv420p") for p in pictures]


def flashes_beeps_and_length(path):
    frames = decode(path)
    bright = [frame.to_ndarray(format="gray").mean() > 128 for frame in frames]
    flashes = [
        f.time for f, now, last in zip(frames, bright, [0, *bright], strict=False) if now > last
    ]
    beeps = []
    with av.open(str(path)) as container:
        convert = av.AudioResampler("flt", "mono")
        for part in container.decode(audio=0) if container.streams.audio else ():
            for mono in convert.resample(part):
                loud = np.flatnonzero(np.abs(mono.to_ndarray()[0]) > 0.1)
                if len(loud) and (not beeps or mono.time > beeps[-1] + 0.5):
                    beeps.append(mono.time + loud[0] / mono.sample_rate)
    return (
        flashes,
        beeps,
        frames[-1].time + float(frames[-1].duration * frames[-1].time_base) - frames[0].time,
    )
