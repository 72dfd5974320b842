"""A file that is cut short is refused, and a whole one is not, however it was written."""

import io
import warnings

import av
import numpy as np
import pytest
import recordings

import qtc_torch as qtc
from qtc_torch._io.reading.truncation import is_truncated

#: The muxer, the codec and its pixel format, by the file's name.
KINDS = {
    "a.flv": ("flv", "flv", "yuv420p"),
    "h264.flv": ("flv", "libx264", "yuv420p"),
    "a.ivf": ("ivf", "libvpx", "yuv420p"),
    "a.wmv": ("asf", "wmv2", "yuv420p"),
    "a.apng": ("apng", "apng", "rgb24"),
    "a.mxf": ("mxf", "mpeg2video", "yuv420p"),
    "a.ogv": ("ogg", "libvpx", "yuv420p"),
    "a.rm": ("rm", "rv20", "yuv420p"),
    "a.mjpeg": ("mjpeg", "mjpeg", "yuvj420p"),
    "a.webm": ("webm", "libvpx", "yuv420p"),
    "raw.nut": ("nut", "rawvideo", "yuv420p"),
    "a.nut": ("nut", "ffv1", "yuv420p"),
}


class Unseekable:
    def __init__(self):
        self.write = (buffer := io.BytesIO()).write
        self.getvalue = buffer.getvalue


def encoded(muxer, codec, pixel_format, streamed=False, size=(64, 48), count=16, **options):
    file = Unseekable() if streamed else io.BytesIO()
    with av.open(file, "w", muxer, container_options=options) as output:
        stream = output.add_stream(codec, 25, width=size[0], height=size[1], pix_fmt=pixel_format)
        for frame in recordings.noise_frames("yuv420p", *size, count):
            output.mux(stream.encode(frame))
        output.mux(stream.encode(None))
    return file.getvalue()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("streamed", [False, True], ids=["file", "streamed"])
@pytest.mark.parametrize("name", KINDS)
def test_a_cut_file_is_refused_and_gives_only_whole_frames_if_allowed(name, streamed, tmp_path):
    content, path = encoded(*KINDS[name], streamed), tmp_path / name
    path.write_bytes(content)
    whole = qtc.read_video(path).numpy()
    assert len(whole) == 16
    if streamed and name in ("a.wmv", "a.rm"):  # which then state no length
        return
    for share in (0.55, 0.7, 0.85):
        path.write_bytes(content[: int(share * len(content)) | 1])
        with pytest.raises(ValueError, match=f"{name} is truncated.*--allow-truncated"):
            qtc.read_video(path)
        found = qtc.read_video(path, allow_truncated=True).numpy()
        assert 0 < len(found) < 16
        assert all(any(np.array_equal(frame, other) for other in whole) for frame in found)


@pytest.mark.parametrize("name", ["a.flv", "a.ivf", "a.apng", "a.mxf", "a.wmv"])
def test_a_header_shows_a_cut_between_two_frames(name):
    content = encoded(*KINDS[name])
    with av.open(io.BytesIO(content)) as container:
        start = [packet.pos for packet in container.demux() if packet.size][12]
    assert is_truncated(io.BytesIO(content[:start]))


def test_dv_must_hold_whole_frames():
    content = encoded("dv", "dvvideo", "yuv420p", size=(720, 576), count=2)
    assert not is_truncated(io.BytesIO(content)) and is_truncated(io.BytesIO(content[:-8000]))


def test_the_later_parts_of_a_long_avi_count_too():
    content = encoded("avi", "ffv1", "yuv420p") + b"RIFF" + (104).to_bytes(4, "little") + b"AVIX"
    assert is_truncated(io.BytesIO(content)) and not is_truncated(io.BytesIO(content + bytes(100)))


def test_nut_without_an_index_is_read_with_a_warning(tmp_path):
    (tmp_path / "a.nut").write_bytes(encoded(*KINDS["a.nut"], write_index="0"))
    with pytest.warns(UserWarning, match="without NUT's index"):
        assert len(qtc.read_video(tmp_path / "a.nut")) == 16


@pytest.mark.parametrize(("suffix", "muxer"), [("ts", "mpegts"), ("mpg", "mpeg"), ("vob", "vob")])
def test_a_stream_that_stops_inside_a_packet_is_read_with_a_warning(suffix, muxer, tmp_path):
    content, path = encoded(muxer, "mpeg2video", "yuv420p"), tmp_path / f"a.{suffix}"
    path.write_bytes(content)
    with warnings.catch_warnings(action="error"):
        assert len(qtc.read_video(path)) == 16
    path.write_bytes(content[: int(0.7 * len(content)) | 1])
    with pytest.warns(UserWarning, match="ends inside a packet"):
        assert 0 < len(qtc.read_video(path)) < 16


@pytest.mark.parametrize("name", KINDS)
def test_mangled_bytes_raise_nothing(name):
    content, random = encoded(*KINDS[name], count=3), np.random.default_rng(0)
    verdicts = set()
    for _ in range(150):
        mangled = bytearray(
            content[: random.integers(9, len(content))] if random.random() < 0.5 else content
        )
        for place in random.integers(4, min(len(mangled), 10 ** random.integers(2, 5)), 3):
            mangled[place] = random.choice([0, 255, 128, 1])
        verdicts.add(is_truncated(io.BytesIO(mangled)))
    assert False in verdicts
