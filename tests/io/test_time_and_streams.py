"""Duration, lip sync and the other streams, from each kind of container into each."""

from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest
import recordings
from PIL import Image, ImageSequence

import qtc_torch as qtc

STEADY = [n / 25 for n in range(50)]
FLAGS = "--rect 4,4,4,4 --method smooth --set time_weight=1 --set tolerance=0.1"
RECORDINGS = {
    "steady.mp4": ("libx264", STEADY, "aac", {}),
    "uneven.mkv": ("libx264", [t for t in STEADY if not 0.2 < t < 0.6], "flac", {}),
    "bursts.mp4": ("libx264", sorted([*STEADY, 0.3, 0.34, 0.5]), "aac", {}),
    "late sound.mkv": ("ffv1", STEADY, "pcm_s24le", {"delay": 0.5}),
    "late picture.mkv": ("ffv1", STEADY[10:], "pcm_s16le", {}),
    "b-frames.avi": ("mpeg4", STEADY, "pcm_s16le", {"max_b_frames": 2}),
    "dropped.avi": ("mpeg4", STEADY[:5] + STEADY[15:], "pcm_s16le", {}),
    "broadcast.ts": ("libx264", STEADY, "mp2", {}),
    "windows.wmv": ("wmv2", STEADY, "wmav2", {}),
}


def record(name):
    codec, times, sound, tags = RECORDINGS[name]
    return recordings.write(
        Path(name), recordings.flash_frames(times), codec, times, sound=sound, **tags
    )


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["mkv", "mp4", "mov", "avi", "webm"])
@pytest.mark.parametrize("name", RECORDINGS)
def test_duration_and_sync_are_within_a_frame(name, suffix, qtc_command):
    record(name)
    assert qtc_command(f"restore '{name}' -o out.{suffix} {FLAGS}")[0] == 0
    (flash,), (beep,), length = recordings.flashes_beeps_and_length(f"out.{suffix}")
    assert flash == pytest.approx(beep, abs=0.04)
    first = 0 if suffix == "avi" else RECORDINGS[name][1][0]  # AVI repeats a late first frame
    assert length == pytest.approx(2 - first, abs=0.045)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["mkv", "mp4", "avi"])
@pytest.mark.parametrize(
    ("name", "codec", "sound"), [("a.ts", "libx264", "aac"), ("a.vob", "mpeg2video", "ac3")]
)
def test_joined_recordings_run_on(name, codec, sound, suffix, qtc_command):
    part = recordings.write(Path(name), recordings.flash_frames(STEADY), codec, sound=sound)
    part.write_bytes(3 * part.read_bytes())
    assert qtc_command(f"restore {name} -o out.{suffix} {FLAGS}")[0] == 0
    flashes, beeps, length = recordings.flashes_beeps_and_length(f"out.{suffix}")
    assert np.diff(flashes) == pytest.approx([2, 2], abs=0.04) and length == pytest.approx(
        6, abs=0.05
    )
    assert flashes == pytest.approx(beeps, abs=0.04)


@pytest.mark.parametrize(
    ("name", "codec"),
    [
        ("a.h264", "libx264"),
        ("a.m2v", "mpeg2video"),
        ("a.mxf", "mpeg2video"),
        ("a.nut", "ffv1"),
        ("a.ivf", "libvpx"),
        ("a.rm", "rv20"),
        ("a.mjpeg", "mjpeg"),
        ("a.apng", "apng"),
    ],
)
def test_more_formats_are_read_in_time(name, codec, qtc_command):
    pixel_format = {"mjpeg": "yuvj420p", "apng": "rgb24"}.get(codec, "yuv420p")
    recordings.write(Path(name), recordings.flash_frames(STEADY), codec, pix_fmt=pixel_format)
    assert qtc_command(f"restore {name} -o out.mkv {FLAGS}")[0] == 0
    flashes, _, length = recordings.flashes_beeps_and_length("out.mkv")
    assert (flashes, length) == (pytest.approx([1], abs=0.01), pytest.approx(2, abs=0.02))


def test_a_fast_gif_keeps_its_length(tmp_path, scene):
    with pytest.warns(UserWarning, match="at most 50"):
        qtc.write_video(tmp_path / "a.gif", scene(60, pan=1), fps=60)
    delays = [
        page.info["duration"] for page in ImageSequence.Iterator(Image.open(tmp_path / "a.gif"))
    ]
    assert min(delays) >= 20 and sum(delays) == pytest.approx(1000, abs=20)


def described(output):
    output.metadata.update(
        title="Holiday", creation_time="2001-02-03T04:05:06.000000Z", timecode="10:00:59:20"
    )
    output.streams.audio[0].metadata.update(title="Commentary", language="deu")
    output.streams.audio[0].disposition = av.stream.Disposition.comment
    chapter = {"id": 1, "start": 500, "end": 1500, "time_base": Fraction(1, 1000)}
    output.set_chapters([chapter | {"metadata": {"title": "Beach"}}])


@pytest.fixture
def master(qtc_command):
    frames = recordings.flash_frames(STEADY)
    plain = recordings.write(
        Path("plain.mkv"), frames, sound="pcm_s24le", layout="quad", setup=described
    )
    Path("a.srt").write_text("1\n00:00:01,000 --> 00:00:01,500\nHello\n")
    with av.open(plain) as first, av.open("a.srt") as second, av.open("in.mkv", "w") as output:
        copies = {s: output.add_stream_from_template(s) for s in (*first.streams, *second.streams)}
        described(output)
        for packet in [p for source in (first, second) for p in source.demux() if p.size]:
            packet.stream = copies[packet.stream]
            output.mux(packet)


def contents(path, kind):
    with av.open(path) as container:
        return b"".join(bytes(p) for p in container.demux() if p.stream.type == kind)


def test_matroska_keeps_everything(master, qtc_command):
    assert "warning" not in qtc_command(f"restore in.mkv -o out.mkv {FLAGS}")[2]
    for kind in ("audio", "subtitle"):
        assert contents("out.mkv", kind) == contents("in.mkv", kind) != b""
    with av.open("in.mkv") as old, av.open("out.mkv") as new:
        assert (new.metadata, new.chapters()) == (old.metadata, old.chapters())
        sound = new.streams.audio[0]
        assert (sound.metadata["title"], sound.language, sound.channels) == ("Commentary", "deu", 4)
        assert sound.disposition == av.stream.Disposition.comment


def test_a_part_has_its_own_timecode_and_chapters(master, qtc_command):
    assert qtc_command(f"restore in.mkv -o out.mov --frames 25:45 {FLAGS}")[0] == 0
    with av.open("out.mov") as new:
        assert new.streams.video[0].metadata["timecode"] == "10:01:00:20"
        assert [(c["start"], c["metadata"]["title"]) for c in new.chapters()] == [(0, "Beach")]


@pytest.mark.parametrize(
    ("suffix", "lost"), [("avi", "subtitles"), ("avi", "chapters"), ("npy", "sound")]
)
def test_what_is_lost_is_named_before_solving(suffix, lost, master, qtc_command):
    messages = qtc_command(f"restore in.mkv -o out.{suffix} {FLAGS}")[2]
    assert messages.index(lost) < messages.index("% missing")


def test_no_sound_and_crf(master, qtc_command):
    for crf in (5, 40):
        assert qtc_command(f"restore in.mkv -o {crf}.mp4 --no-sound --crf {crf} {FLAGS}")[0] == 0
        assert f"crf={crf}.0".encode() in Path(f"{crf}.mp4").read_bytes()
        assert contents(f"{crf}.mp4", "audio") == b""
    status, _, messages = qtc_command(f"restore in.mkv -o out.mkv --crf 20 {FLAGS}")
    assert status == 1 and "--crf is for" in messages and not Path("out.mkv.qtc-work").exists()


def spoil(path, kind, number):
    with av.open(str(path)) as container:
        packet = [p for p in container.demux() if p.stream.type == kind and p.size][number]
        content = bytes(packet)
    path.write_bytes(path.read_bytes().replace(content, b"\xff" * len(content), 1))


@pytest.mark.parametrize("name", ["in.mov", "in.avi"])
@pytest.mark.parametrize("bad", [0, 3, 7])
def test_a_frame_that_will_not_decode_is_filled(bad, name, scene, qtc_command):
    video = scene(8, 32, 48) + np.arange(8, dtype=np.uint8)[:, None, None, None]
    frames = [av.VideoFrame.from_ndarray(picture, "rgb24") for picture in video]
    spoil(
        recordings.write(
            Path(name),
            frames,
            "utvideo" if "avi" in name else "png",
            pix_fmt="gbrp" if "avi" in name else "rgb24",
        ),
        "video",
        bad,
    )
    status, _, messages = qtc_command(f"restore {name} -o out.npy --method qt-nonlocal")
    assert status == 0 and f"filled as lost: {bad}" in messages
    assert np.abs(np.load("out.npy").astype(int) - video).max() <= 2
    with pytest.raises(ValueError, match=f"frame {bad} cannot be decoded"):
        qtc.read_video(name)


@pytest.mark.parametrize("suffix", ["mkv", "webm"])
def test_a_bad_sound_packet_is_skipped(suffix, qtc_command):
    spoil(record("steady.mp4"), "audio", 48)
    status, _, messages = qtc_command(f"restore steady.mp4 -o out.{suffix} {FLAGS}")
    assert status == 0 and "1 damaged packets of sound" in messages
    (flash,), (beep,), _ = recordings.flashes_beeps_and_length(f"out.{suffix}")
    assert flash == pytest.approx(beep, abs=0.045)


@pytest.mark.parametrize("name", ["in.mkv", "in.avi", "in.y4m", "in_32x24.yuv"])
def test_a_file_cut_short_names_the_flag_that_takes_the_rest(name, scene, qtc_command):
    qtc.write_video(name, scene(30, pan=1))
    whole = qtc.read_video(name).numpy()
    Path(name).write_bytes(Path(name).read_bytes()[: Path(name).stat().st_size * 71 // 100])
    assert "--allow-truncated" in qtc_command(f"restore {name} -o out.npy {FLAGS}")[2]
    assert qtc_command(f"restore {name} -o out.npy --allow-truncated {FLAGS}")[0] == 0
    found = np.load("out.npy")
    assert len(found) >= 15 and np.array_equal(found[:15, 8:], whole[:15, 8:])


def test_a_valid_file_that_is_not_read_is_unsupported(tmp_path):
    Image.new("RGB", (8, 8)).save(tmp_path / "a.pcx")
    with pytest.raises(ValueError, match="unsupported") as caught:
        qtc.read_video(tmp_path / "a.pcx")
    assert "damaged" not in str(caught.value).replace(str(tmp_path), "")
