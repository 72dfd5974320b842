"""Every cell of the table in docs/files.md, read from that page and checked on real outputs."""

import re
import warnings
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest
import recordings
from recordings import noise_frames, planes

import qtc_torch as qtc
from qtc_torch._io.reading.inputs import open_source

PAGE = (Path(__file__).parents[2] / "docs" / "files.md").read_text("utf-8")
HEADER, _, *LINES = re.search(r"^\| Output .*?\n\n", PAGE, re.S | re.M)[0].strip().splitlines()
COLUMNS = [cell.strip() for cell in HEADER.split("|")[1:-1]]
NAMES = {"a folder": ["out"], "one image": ["out.png"]}
ROWS = {
    name: dict(zip(COLUMNS, cells, strict=True))
    for cells in ([cell.strip() for cell in line.split("|")[1:-1]] for line in LINES)
    for name in NAMES.get(cells[0]) or [f"out{suffix}" for suffix in re.findall(r"\.\w+", cells[0])]
}
TIMES = [0, 0.04, 0.12, 0.16, 0.2]
CODECS = {
    "FFV1": "ffv1",
    "H.264": "h264",
    "VP9": "vp9",
    "raw": "rawvideo",
    "a palette": "gif",
    "PNG": "png",
}


@pytest.fixture(params=ROWS)
def row(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return ROWS[request.param] | {"name": request.param}


def restore(row, source):
    with warnings.catch_warnings(action="ignore"):
        frames = slice(1) if row["Output"] == "one image" else None
        qtc.restore_file(source, row["name"], rect=[(0, 0, 2, 2)], method="smooth", frames=frames)


def is_array(row):
    return row["Picture"].startswith("an array")


def opened(row):
    """By FFmpeg; raw frames are told their size, and a folder is its first frame."""
    if row["name"] == "out.yuv":
        return av.open("out.yuv", format="rawvideo", options={"video_size": "32x16"})
    return av.open("out/000000.png" if row["name"] == "out" else row["name"])


def test_picture_and_untouched_samples(row):
    frames = noise_frames("yuv420p", 32, 16, 3)
    restore(row, recordings.write("in.mkv", frames))
    if is_array(row) or "for RGB" in row["Untouched samples"]:
        before, after = (qtc.read_video(name)[:1, 4:].numpy() for name in ("in.mkv", row["name"]))
    else:
        with opened(row) as file:
            picture = next(file.decode(video=0)).reformat(format="yuv420p")
        before, after = planes(frames[0])[0][4:], planes(picture)[0][4:]
    assert np.array_equal(before, after) == row["Untouched samples"].startswith("identical")
    if not is_array(row):
        with opened(row) as file:
            codec = next(codec for word, codec in CODECS.items() if row["Picture"].startswith(word))
            assert file.streams.video[0].codec_context.name == codec


def test_alpha(row):
    restore(row, recordings.write("in.mkv", noise_frames("yuva444p", 32, 16, 3)))
    from_us = open_source(row["name"], size=(32, 16), pixel_format="yuv444p")
    alpha = next(iter(from_us)).alpha
    assert (alpha is not None and np.ptp(alpha) > 0) == (row["Alpha"] in ("yes", "4:4:4 only"))


def test_interlacing(row):
    Path("in.y4m").write_bytes(
        b"YUV4MPEG2 W32 H16 F25:1 It C420jpeg\n" + 3 * (b"FRAME\n" + bytes(768))
    )
    restore(row, "in.y4m")
    if is_array(row):
        assert row["Interlacing"] == "no"
        return
    with opened(row) as file:
        flagged = (
            next(file.decode(video=0)).interlaced_frame
            or file.streams.video[0].codec_context.field_order > 1
        )
    assert flagged == (row["Interlacing"] == "yes")


def test_timing(row):
    restore(row, recordings.write("in.mkv", noise_frames("yuv420p", 32, 16, 5), times=TIMES))
    if row["Timing"] == "none":
        assert len(qtc.read_video(row["name"])) == (1 if row["Output"] == "one image" else 5)
    else:
        with opened(row) as file:
            times = [frame.time for frame in file.decode(video=0)]
        assert times == pytest.approx(
            np.arange(6) / 25 if row["Timing"] == "constant rate" else TIMES
        )


def test_sound_subtitles_chapters_and_tags(row):
    Path("cues.srt").write_text("1\n00:00:00,040 --> 00:00:00,120\nHello\n")
    with av.open("cues.srt") as cues:

        def extras(output):
            output.add_stream_from_template(cues.streams[0])
            output.metadata["title"] = "Reel 1"
            chapter = {
                "id": 1,
                "start": 0,
                "end": 3,
                "time_base": Fraction(1, 25),
                "metadata": {"title": "A"},
            }
            output.set_chapters([chapter])
            packet = next(cues.demux())
            packet.stream = output.streams[-1]
            output.mux(packet)

        recordings.write(
            "in.mkv", noise_frames("yuv420p", 32, 16, 5), sound="pcm_s16le", setup=extras
        )
    restore(row, "in.mkv")
    kept = dict.fromkeys(("Sound", "Subtitles", "Chapters", "Tags"), False)
    if not is_array(row):
        with opened(row) as file:
            found = (
                file.streams.audio,
                file.streams.subtitles,
                file.chapters(),
                file.metadata.get("title"),
            )
            kept = dict(zip(kept, map(bool, found), strict=True))
    assert kept == {column: row[column] == "yes" for column in kept}
