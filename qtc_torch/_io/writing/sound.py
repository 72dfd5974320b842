"""Carrying an input's sound over to an output, in step with its frames."""

import warnings
from collections.abc import Iterator
from fractions import Fraction

import av
from av.container import InputContainer, OutputContainer

# What ordinary players take in each container; other sound is encoded as the first of them.
_CODECS = {
    "mp4": ("aac", "mp3", "ac3", "eac3", "alac"),
    "mov": ("aac", "mp3", "ac3", "alac", "pcm_s16le", "pcm_s24le"),
    "webm": ("opus", "vorbis"),
    "avi": ("pcm_s16le", "mp3", "ac3"),
    "matroska": ("flac", "aac", "mp3", "ac3", "eac3", "opus", "vorbis", "alac", "dts", "pcm_s16le"),
}


def holds_sound(muxer: str) -> bool:
    return muxer in _CODECS


class Sound:
    """Every sound track of ``source``, moved earlier by ``offset`` seconds."""

    def __init__(
        self, source: InputContainer, output: OutputContainer, muxer: str, offset: Fraction
    ) -> None:
        self.output, self.offset = output, offset
        self.primed = muxer != "avi"  # which has no time before zero
        self.tracks: dict[int, av.AudioStream] = {}
        self.encoded: set[int] = set()
        for track in source.streams.audio:
            if track.codec_context is None:
                warnings.warn("a sound track in an unknown format is left out", stacklevel=1)
            elif track.codec_context.codec.canonical_name in _CODECS[muxer]:
                self.tracks[track.index] = output.add_stream_from_template(track)
            else:
                self.tracks[track.index] = self._encoder(track, _CODECS[muxer][0])
                self.encoded.add(track.index)
        for index, copy in self.tracks.items():
            if language := source.streams[index].language:
                copy.metadata["language"] = language
        self.packets: Iterator[av.Packet] = (
            packet for packet in source.demux() if packet.stream.index in self.tracks
        )
        self.waiting = next(self.packets, None)

    def write_until(self, time: Fraction | None) -> None:
        """Write what starts before this time in the source, or all that is left."""
        while (packet := self.waiting) is not None:
            start = None if packet.pts is None else packet.pts * packet.time_base
            if time is not None and start is not None and start >= time:
                return
            # The packet just before the start primes the decoder; earlier ones were cut off.
            lead = (packet.duration or 0) * packet.time_base if self.primed else 0
            if start is None or start + lead >= self.offset:
                self._write(packet)
            self.waiting = next(self.packets, None)

    def flush(self) -> None:
        for index in self.encoded:
            self.output.mux(self.tracks[index].encode(None))

    def _write(self, packet: av.Packet) -> None:
        shift, track = round(self.offset / packet.time_base), self.tracks[packet.stream.index]
        encode = packet.stream.index in self.encoded
        if packet.pts is not None and packet.dts is not None:
            packet.pts, packet.dts = packet.pts - shift, packet.dts - shift
        if encode:
            for samples in packet.decode():
                self.output.mux(track.encode(samples))
        elif packet.size:
            packet.stream = track
            self.output.mux(packet)

    def _encoder(self, track: av.AudioStream, codec: str) -> av.AudioStream:
        name, rate = ("libopus", 48000) if codec == "opus" else (codec, track.rate)
        if codec == "aac" and rate not in (av.Codec("aac", "w").audio_rates or ()):
            rate = 48000
        layout = {1: "mono", 2: "stereo", 6: "5.1", 8: "7.1"}.get(track.channels, "stereo")
        encoder = self.output.add_stream(name, rate, layout=layout)
        assert isinstance(encoder, av.AudioStream)
        encoder.bit_rate = 96_000 * encoder.channels
        return encoder
