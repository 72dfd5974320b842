"""Passing an input's sound, subtitles, chapters and tags through, in step with its frames."""

import io
import re
from collections.abc import Iterator
from fractions import Fraction
from functools import lru_cache
from itertools import islice
from pathlib import Path

import av
from av.container import InputContainer, OutputContainer
from av.stream import Stream

from ..._base.warning import warn
from ..frames import Properties
from ..reading.opening import opened, video_stream
from ..reading.timeline import Timeline
from . import sound, subtitles

_WITH_TAGS = ("mp4", "mov", "matroska", "webm", "nut")
# These describe the old file's bytes, and would be untrue of the new one's.
_STALE_TAGS = re.compile(
    r"(encoder|duration|bps|number_of_.*|_statistics_.*|m..or_(brand|version)|compatible_brands"
    r"|vendor_id|alpha_mode|rotate)(-\w+)?",
    re.IGNORECASE,
)
_TRIAL_PACKETS = 400  # packets on which the copying of a stream is tried out
_SLACK = Fraction(1, 50)  # seconds by which sound may stray before AVI needs it padded


def warn_of_all(properties: Properties, holder: str) -> None:
    """For an output that holds pictures alone."""

    def warn_of(source: InputContainer) -> None:
        for stream in _others(source, properties):
            _warn_left_out(stream, holder)
        if source.chapters():
            warn(f"{holder} cannot hold the input's chapters")

    if properties.container:
        with opened(properties.container.path) as source:
            warn_of(source)
    if properties.pipe and properties.pipe.container:
        properties.pipe.others = None
        warn_of(properties.pipe.container)


class OtherStreams:
    """Everything is moved earlier by ``origin`` seconds."""

    def __init__(
        self,
        source: InputContainer,
        output: OutputContainer,
        picture: av.VideoStream,
        properties: Properties,
        origin: Fraction,
        length: Fraction | None,
    ) -> None:
        """``length`` is that of a part of the input, in seconds, or None for all of it."""
        timeline, muxer = properties.container, output.format.name
        self.output, self.origin = output, origin
        self.copies: dict[int, Stream] = {}
        self.encoders: dict[int, sound.Reencoder] = {}
        self.converters: dict[int, subtitles.Converter] = {}
        self.last: dict[int, int] = {}
        self.skipped = 0
        for stream in _others(source, properties):
            audible = isinstance(stream, av.AudioStream) and stream.codec_context is not None
            playable = not audible or sound.is_playable(stream, muxer)  # type: ignore[arg-type]
            if playable and (
                _can_copy(timeline, stream.index, muxer, origin)
                if timeline
                else _may_copy(stream, output)
            ):
                made = self.copies[stream.index] = output.add_stream_from_template(stream)
            elif isinstance(stream, av.AudioStream) and audible:
                self.encoders[stream.index] = sound.Reencoder(stream, output, muxer)
                made = self.encoders[stream.index].stream
            elif subtitles.can_convert(stream, muxer):
                self.converters[stream.index] = subtitles.Converter(stream, output, muxer)
                made = self.copies[stream.index] = self.converters[stream.index].stream
            else:
                _warn_left_out(stream, muxer)
                continue
            _describe(made, stream, muxer)
        _describe(picture, _picture_of(source), muxer)
        self._tag(source, picture, properties, length)
        self.wanted = self.copies.keys() | self.encoders.keys()
        self.waiting: av.Packet | None = None
        self.pipe = properties.pipe
        self.packets = timeline.rebased(source) if timeline and self.wanted else iter(())

    def write_until(self, time: Fraction | None, end: Fraction | None = None) -> None:
        """Write what starts before this time in the output, or all that is left."""
        while (packet := self._next()) is not None:
            start = None if packet.pts is None else packet.pts * packet.time_base - self.origin
            if time is not None and start is not None and start >= time + (end is not None):
                return
            if end is None or start is None or start < end:
                self._write(packet, start, end)
            self.waiting = None

    def flush(self, end: Fraction | None) -> None:
        """``end`` cuts the streams short."""
        self.write_until(end, end)
        for encoder in self.encoders.values():
            encoder.flush(end)
        if self.skipped:
            warn(f"{self.skipped} damaged packets of sound were skipped")

    def _next(self) -> av.Packet | None:
        """The first that is not written. A pipe may have none now, and more later."""
        while self.waiting is None:
            arrived = self.pipe and self.pipe.others
            packet = arrived.popleft() if arrived else next(self.packets, None)
            if packet is None:
                break
            if packet.stream.index in self.wanted and packet.size:
                self.waiting = packet
        return self.waiting

    def _write(self, packet: av.Packet, start: Fraction | None, end: Fraction | None) -> None:
        index, tick = packet.stream.index, packet.time_base
        # The packet just before the start primes the decoder; earlier ones were cut off.
        if start is not None and start + (packet.duration or 0) * tick < 0:
            return
        shift = round(self.origin / tick)
        packet.pts = None if packet.pts is None else packet.pts - shift
        packet.dts = packet.pts
        parts = sound.decoded(packet) if packet.stream.type == "audio" else []
        if parts is None:
            self.skipped += 1
        elif index in self.encoders:
            self.encoders[index].write(parts, tick, end)
        elif packet.pts is not None:
            if packet.stream.type != "audio" and packet.pts < 0:
                packet.duration, packet.pts, packet.dts = (packet.duration or 0) + packet.pts, 0, 0
            # Where joined recordings overlap, the earlier one's sound stands.
            if packet.pts >= self.last.get(index, packet.pts):
                self.last[index] = packet.pts + (packet.stream.type == "audio")
                made = (
                    self.converters[index].converted(packet) if index in self.converters else packet
                )
                if made is not None:
                    made.stream = self.copies[index]
                    self.output.mux(made)

    def _tag(
        self,
        source: InputContainer,
        picture: Stream,
        properties: Properties,
        length: Fraction | None,
    ) -> None:
        muxer = self.output.format.name
        self.output.metadata.update(_tags(source.metadata))
        for holder in (self.output, picture):
            holder.metadata.pop("timecode", None)
        holders = (source, *source.streams)
        code = next(
            (v for h in holders for k, v in h.metadata.items() if k.lower() == "timecode"), None
        )
        if code and muxer in _WITH_TAGS:
            skipped = round((self.origin - properties.start) * properties.rate)
            self.output.metadata["timecode"] = _later(code, skipped, properties.rate)
        chapters = []
        for chapter in source.chapters():
            tick = chapter["time_base"] or Fraction(1)
            start, end = (int(x - self.origin / tick) for x in (chapter["start"], chapter["end"]))
            end = end if length is None else min(end, int(length / tick))
            if end > max(start, 0):
                chapters.append(chapter | {"start": max(start, 0), "end": end})
        if muxer in _WITH_TAGS:
            self.output.set_chapters(chapters)
        elif chapters or code:
            warn(
                f"{muxer} cannot hold the input's {'chapters' if chapters else 'timecode'}",
            )


def _others(source: InputContainer, properties: Properties) -> list[Stream]:
    """All but the picture, and but the tracks that only carry a timecode or chapter names."""
    picture, chapters = _picture_of(source), bool(source.chapters())
    return [
        stream
        for stream in source.streams
        if stream.index != picture.index
        and (properties.sound or stream.type != "audio")
        and not (stream.type == "data" and (chapters or "timecode" in stream.metadata))
    ]


def _picture_of(source: InputContainer) -> av.VideoStream:
    return video_stream(source, Path(source.name))


def _may_copy(stream: Stream, output: OutputContainer) -> bool:
    """For a pipe, whose packets cannot be tried beforehand."""
    codec = stream.codec_context and stream.codec_context.name
    takes_gaps = output.format.name != "avi"
    return stream.type in ("audio", "subtitle") and takes_gaps and codec in output.supported_codecs


@lru_cache(maxsize=64)
def _can_copy(timeline: Timeline, index: int, muxer: str, origin: Fraction) -> bool:
    """Ask the muxer itself, with the stream's first packets."""
    with opened(timeline.path) as source:
        stream = source.streams[index]
        if stream.type in ("attachment", "video", "data"):
            return stream.type == "attachment" and muxer == "matroska"
        own = (p for p in timeline.rebased(source) if p.stream.index == index and p.size)
        if muxer == "avi":
            return stream.type == "audio" and _is_unbroken(own, origin)
        try:
            with av.open(io.BytesIO(), "w", muxer) as trial:
                copy, last = trial.add_stream_from_template(stream), None
                trial.start_encoding()
                for packet in islice(own, _TRIAL_PACKETS):
                    # Packets that have no time of their own, or share one, cannot be placed.
                    if packet.pts is None or (stream.type == "audio" and packet.pts == last):
                        return False
                    intact = stream.type != "audio" or sound.decoded(packet) is not None
                    if intact and (last is None or packet.pts > last):
                        last, packet.dts, packet.stream = packet.pts, packet.pts, copy
                        trial.mux(packet)
        except (ValueError, av.FFmpegError):
            return False
    return True


def _is_unbroken(packets: Iterator[av.Packet], origin: Fraction) -> bool:
    """AVI plays sound from zero without a pause, whatever times its packets had."""
    expected = origin
    for packet in packets:
        if packet.pts is None or abs(packet.pts * packet.time_base - expected) > _SLACK:
            return False
        if not (parts := sound.decoded(packet)):
            return False
        expected += sum(Fraction(part.samples, part.sample_rate) for part in parts)
    return True


def _describe(made: Stream, stream: Stream, muxer: str) -> None:
    made.metadata.update(_tags(stream.metadata))
    made.disposition = stream.disposition
    title = made.metadata.get("title") or made.metadata.pop("name", None)
    if title:
        made.metadata["title"] = title
        if muxer in ("mp4", "mov"):
            made.metadata["handler_name"] = title


def _tags(metadata: dict[str, str]) -> dict[str, str]:
    return {
        name if "." in name else name.lower(): value
        for name, value in metadata.items()
        if not _STALE_TAGS.fullmatch(name)
    }


def _warn_left_out(stream: Stream, holder: str) -> None:
    kinds = {
        "audio": "sound",
        "subtitle": "subtitles",
        "video": "second picture",
        "data": "data track",
    }
    codec = f" ({stream.codec_context.name})" if stream.codec_context else ""
    warn(
        f"{holder} cannot hold the input's {kinds.get(stream.type, stream.type)}{codec}",
    )


def _later(timecode: str, frames: int, rate: Fraction) -> str:
    """``frames`` on. With a semicolon, all but every tenth minute skips its first numbers."""
    parts = re.fullmatch(r"(\d+):(\d+):(\d+)([:;.])(\d+)", timecode)
    if not frames or not parts:
        return timecode
    hours, minutes, seconds, number = (int(parts[i]) for i in (1, 2, 3, 5))
    base, minutes = max(round(rate), 1), 60 * hours + minutes
    dropped = 0 if parts[4] == ":" else base // 15
    count = (60 * minutes + seconds) * base + number - dropped * (minutes - minutes // 10) + frames
    tens, rest = divmod(count, 600 * base - 9 * dropped)
    count += dropped * (9 * tens + max(rest - dropped, 0) // (60 * base - dropped))
    seconds, number = divmod(count, base)
    return (
        f"{seconds // 3600 % 24:02}:{seconds // 60 % 60:02}:{seconds % 60:02}{parts[4]}{number:02}"
    )
