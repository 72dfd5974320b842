"""Y4M and NUT through standard input and output."""

import errno
import io
import signal
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import av
import numpy as np
import pytest
import recordings
import torch
from recordings import decode, noise_frames, planes

import qtc_torch as qtc
from qtc_torch import cli
from qtc_torch._base import devices
from qtc_torch._detection.detector import Detector

FILL = "--rect 8,8,6,4 --method smooth"


def y4m(frames, header=b"F25:1 Ip A10:11 C420mpeg2 XSOURCE=scanner"):
    head = b"YUV4MPEG2 W%d H%d %s\n" % (frames[0].width, frames[0].height, header)
    return head + b"".join(b"FRAME\n" + b"".join(p.tobytes() for p in planes(f)) for f in frames)


class Counting(io.BytesIO):
    """Remembers how much had been read when the first frame was written."""

    def __init__(self, source):
        super().__init__()
        self.source, self.read_by_then = source, None

    def write(self, data):
        if self.read_by_then is None and self.tell() + len(data) > 200:
            self.read_by_then = self.source.tell()
        return super().write(data)


@pytest.fixture
def piped(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line, content=b""):
        source = io.BytesIO(content)
        sink = Counting(source)
        with monkeypatch.context() as patch:
            for name, buffer in (("stdin", source), ("stdout", sink)):
                patch.setattr(sys, name, SimpleNamespace(buffer=buffer, isatty=lambda: False))
            status = cli.main(line.split())
        Path("piped").write_bytes(sink.getvalue())
        return status, sink, capsys.readouterr().err

    return run


@pytest.mark.parametrize(
    ("layout", "tag"),
    [
        ("yuv420p", b"C420mpeg2"),
        ("yuv422p10le", b"C422p10"),
        ("yuv444p16le", b"C444p16"),
        ("gray", b"Cmono"),
    ],
)
def test_only_the_damage_changes_and_the_header_is_the_inputs(layout, tag, piped):
    frames = noise_frames(layout, 32, 24, 30)
    content = y4m(frames, b"F30000:1001 Ip A10:11 " + tag)
    status, out, _ = piped(f"restore - -o - {FILL} --window 8", content)
    assert status == 0 and len(out.getvalue()) == len(content)
    assert out.getvalue().partition(b"\n")[0] == content.partition(b"\n")[0]
    for before, after in zip(frames, decode("piped"), strict=True):
        changed = planes(before)[0] != planes(after)[0]
        assert changed[8:12, 8:14].mean() > 0.8 and changed.sum() == changed[8:12, 8:14].sum()


def test_frames_come_out_while_they_still_arrive_and_nothing_goes_to_disk(piped):
    content = y4m(noise_frames("yuv420p", 64, 48, 400))
    status, out, _ = piped("restore - -o - --rect 8,8,6,4@0:3 --method smooth", content)
    assert status == 0 and out.read_by_then < len(content) / 8
    assert [path.name for path in Path().iterdir()] == ["piped"]


@pytest.mark.slow
@pytest.mark.parametrize("order", ["Ip", "It"])
def test_a_pipe_finds_what_the_file_does(order, piped, scene):
    worn = qtc.damage.wear(scene(40, 48, 64, pan=1, blur=4), "dirt")[0]
    frames = [av.VideoFrame.from_ndarray(f, "rgb24").reformat(format="yuv420p") for f in worn]
    Path("film.y4m").write_bytes(y4m(frames, f"F25:1 {order} C420jpeg".encode()))
    assert piped("clean film.y4m --save-missing file.npy")[0] == 0
    line = "clean - -o out.mkv --save-missing pipe.npy --effort fast"
    assert piped(line, Path("film.y4m").read_bytes())[0] == 0
    assert np.load("file.npy").any() and np.array_equal(np.load("pipe.npy"), np.load("file.npy"))


@pytest.mark.parametrize("output", ["-", "out.mkv", "out.mp4"])
def test_nut_keeps_its_sound_in_step(output, piped):
    frames = recordings.flash_frames(np.arange(50) / 25)
    content = recordings.write(Path("in.nut"), frames, "rawvideo", sound="pcm_s16le").read_bytes()
    assert piped(f"restore - -o {output} {FILL}", content)[0] == 0
    flashes, beeps, _ = recordings.flashes_beeps_and_length("piped" if output == "-" else output)
    assert flashes == pytest.approx([1], abs=0.03) and beeps == pytest.approx([1], abs=0.03)


@pytest.mark.parametrize("form", ["y4m", "nut"])
def test_a_file_can_go_to_a_pipe(form, piped, phone_clip):
    status, out, said = piped(f"restore {phone_clip()} -o - --pipe-format {form} {FILL}")
    assert status == 0 and ("sound" in said) == (form == "y4m")
    with av.open("piped") as file:
        assert len(file.streams.audio) == (form == "nut")
    assert form == "nut" or b" A4:3" in out.getvalue()[:80]


@pytest.mark.parametrize("form", ["y4m", "nut"])
@pytest.mark.parametrize("output", ["-", "out.mkv"])
def test_input_cut_mid_frame_is_an_error_after_the_whole_frames(output, form, piped):
    frames = noise_frames("yuv420p", 32, 24, 10)
    whole = (
        recordings.write(Path("in.nut"), frames, "rawvideo").read_bytes()
        if form == "nut"
        else y4m(frames)
    )
    status, _, said = piped(f"restore - -o {output} {FILL}", whole[:-600])
    assert status == 1 and "after 9 whole frames" in said
    assert len(decode("piped" if output == "-" else output)) == 9


@pytest.mark.parametrize(
    ("flags", "content", "cause"),
    [
        ("-o -", b"", "is empty"),
        ("-o -", b"\0\0\0 ftypisom", "not Y4M or NUT"),
        ("-o out.npy", None, "needs its length"),
        ("-o - --tune", None, "read only once"),
        ("-o - --work-dir work", None, "read only once"),
        ("-o out.mkv --pipe-format nut", None, "is for -o -"),
        ("--output-dir done", None, "no name"),
    ],
)
def test_what_a_pipe_cannot_do_is_refused(flags, content, cause, piped):
    content = y4m(noise_frames("yuv420p", 32, 24, 3)) if content is None else content
    status, out, said = piped(f"restore - {flags} {FILL}", content)
    assert status == 1 and cause in said and not out.getvalue()


@pytest.mark.slow
def test_a_reader_that_closes_early_ends_the_job_quietly(tmp_path):
    (tmp_path / "in.y4m").write_bytes(y4m(noise_frames("yuv420p", 64, 48, 300)))
    command = [sys.executable, "-m", "qtc_torch", "clean", "-", "-o", "-", "--find", "none"]
    with (tmp_path / "in.y4m").open("rb") as source:
        job = subprocess.Popen(
            command, stdin=source, stdout=subprocess.PIPE, stderr=subprocess.PIPE
        )
    with job:
        assert job.stdout.read(9) == b"YUV4MPEG2"
        job.stdout.close()
        assert job.stderr.read() == b"" and job.wait() == 141


def nut(frames, codec="rawvideo", **more):
    return recordings.write(Path("in.nut"), frames, codec, **more).read_bytes()


@pytest.mark.slow
def test_the_fill_on_a_pipe_is_as_good_as_in_a_file(piped, scene):
    video = scene(30, 32, 48, pan=1, blur=3)
    hidden = video.copy()
    hidden[1::3, 8:16, 8:20] = 255
    frames = [av.VideoFrame.from_ndarray(f, "rgb24") for f in hidden]
    fill = "--key-colour white --method qt-nonlocal --window 8"
    assert piped(f"restore - -o pipe.mkv {fill}", nut(frames))[0] == 0
    assert piped(f"restore in.nut -o file.mkv {fill}")[0] == 0
    where = (hidden != video).any(-1)
    scores = [qtc.psnr(qtc.read_video(n), video, where=where) for n in ("pipe.mkv", "file.mkv")]
    assert scores[0] > max(40, scores[1] - 1)


@pytest.mark.slow
@pytest.mark.parametrize(("codec", "sound"), [("ffv1", None), ("rawvideo", "pcm_s16le")])
def test_nut_that_is_cut_anywhere_is_no_success(codec, sound, piped):
    whole = nut(noise_frames("yuv420p", 32, 24, 12), codec, sound=sound)
    with av.open("in.nut") as file:
        ends = [packet.pos + packet.size for packet in file.demux() if packet.size][-4:]
    line = "clean - -o out.mkv --find none --overwrite"
    status, _, said = piped(line, whole)
    assert status == 0 and "index" not in said
    for end in ends:
        assert [piped(line, whole[: end + more])[0] for more in (-9, 1)] == [1, 1]
        status, _, said = piped(line, whole[:end])  # as a whole one without an index ends
        assert status == 0 and "its writer was either stopped" in said
    assert piped(f"{line} --allow-truncated", whole[: end - 9])[0] == 0


def test_our_own_nut_is_known_to_be_whole(piped):
    out = piped("clean - -o - --find none", nut(noise_frames("yuv420p", 32, 24, 12)))[1]
    status, _, said = piped("clean - -o out.mkv --find none", out.getvalue())
    assert status == 0 and "index" not in said and len(decode("out.mkv")) == 12


@pytest.mark.slow
@pytest.mark.parametrize(("form", "sign"), [("y4m", signal.SIGTERM), ("nut", signal.SIGINT)])
def test_a_signal_while_waiting_for_input_publishes_nothing(form, sign, piped):
    frames = noise_frames("yuv420p", 64, 48, 40)
    content = y4m(frames) if form == "y4m" else nut(frames)[:-200]
    command = [sys.executable, "-m", "qtc_torch", "clean", "-", "-o", "out.mkv", "--find", "none"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE) as job:
        job.stdin.write(content)
        job.stdin.flush()
        while job.poll() is None and not list(Path().glob(".qtc-partial-*/new/*")):
            time.sleep(0.02)
        time.sleep(0.3)
        job.send_signal(sign)
        assert job.wait(60) == 128 + sign and b"Traceback" not in job.stderr.read()
    assert not list(Path().glob("*out*")) and not list(Path().glob(".qtc*"))


def both_ways(piped, content, flags=""):
    """The status and the messages from a pipe and from a file."""
    Path("in.y4m").write_bytes(content)
    for given, output in (("-", "pipe.y4m"), ("in.y4m", "file.y4m")):
        status, _, said = piped(f"clean {given} -o {output} --find none {flags}", content)
        yield status, said, Path(output)


@pytest.mark.parametrize("tag", ["C444ps", "C444ph", "Cmono14", "C420p11", "C440", "Im"])
def test_y4m_that_we_cannot_read_is_refused_by_name(tag, piped):
    content = y4m(noise_frames("yuv444p", 32, 24, 8), b"F25:1 " + tag.encode())
    for status, said, output in both_ways(piped, content):
        assert status == 1 and tag in said and "damaged" not in said and not output.exists()


@pytest.mark.parametrize(
    ("header", "frame", "flags"),
    [
        (b"Ip", b"FRAME Xnote=%d\n", ""),
        (b"Ip XCOMMENT=" + b"long" * 2000, b"FRAME\n", ""),
        (b"Im", b"FRAME I1pp Xn=%d\n", "--fields progressive"),
    ],
    ids=["parameters", "long header", "mixed"],
)
def test_y4m_as_its_specification_allows(header, frame, flags, piped):
    frames = noise_frames("yuv420p", 7, 5, 120)
    content = b"YUV4MPEG2 H5 W7 F25:1 %s\n" % header
    for number, picture in enumerate(frames):
        content += frame.replace(b"%d", b"%d" % number)
        content += b"".join(plane.tobytes() for plane in planes(picture))
    for status, _, output in both_ways(piped, content, flags):
        written = output.read_bytes().partition(b"\n")[2]
        assert status == 0 and written == y4m(frames).partition(b"\n")[2]


@pytest.mark.parametrize(
    ("given", "flags", "written"),
    [
        (b"Ip XLENGTH=10", "--frames 2:5", b"Ip XLENGTH=3"),
        (b"Ip XLENGTH=10", "--frames 4:", b"Ip XLENGTH=6"),
        (b"I?", "--fields top", b"It"),
        (b"A1:1", "--fields bottom", b"A1:1 Ib"),
        (b"I?", "", b"I?"),
    ],
)
def test_the_header_says_what_is_written(given, flags, written, piped):
    content = y4m(noise_frames("yuv420p", 32, 24, 10), b"F25:1 " + given)
    status, out, _ = piped(f"clean - -o - --find none {flags}", content)
    assert status == 0 and out.getvalue().partition(b"\n")[0].endswith(b"F25:1 " + written)


def test_fewer_frames_than_the_header_states_are_an_error(piped):
    content = y4m(noise_frames("yuv420p", 32, 24, 10), b"F25:1 XLENGTH=11")
    assert piped("clean - -o - --find none", content)[0] == 1


def test_what_nut_does_not_say_is_not_made_up(piped):
    content = nut(noise_frames("yuv420p", 32, 24, 6))
    _, out, said = piped("clean - -o - --pipe-format y4m --find none", content)
    header = out.getvalue().partition(b"\n")[0]
    assert b" I? " in header and b"XCOLORRANGE" not in header and "field order" in said
    piped("clean - -o out.mkv --find none", content)
    assert [(f.colorspace, f.color_range) for f in decode("out.mkv")] == [(2, 0)] * 6


@pytest.mark.parametrize("form", ["y4m", "nut"])
def test_rgb_can_go_out_as_420(form, piped, scene):
    np.save("in.npy", video := scene(3, blur=4))
    assert piped(f"clean in.npy -o - --pipe-format {form} --chroma 420 --find none")[0] == 0
    assert decode("piped")[0].format.name == "yuv420p"
    assert qtc.psnr(qtc.read_video("piped"), video) > 38
    assert "--chroma is for" in piped("clean in.npy -o out.mp4 --chroma 420 --find none")[2]


@pytest.mark.parametrize(
    ("number", "raised"), [(errno.EINVAL, BrokenPipeError), (errno.ENOSPC, OSError)]
)
def test_a_failed_write_to_standard_output(number, raised, piped, scene, monkeypatch):
    def fail(data):
        raise OSError(number, "cause")

    np.save("in.npy", scene(3))
    sink = SimpleNamespace(buffer=SimpleNamespace(write=fail), isatty=lambda: False)
    with monkeypatch.context() as patch, pytest.raises(OSError) as caught:
        patch.setattr(sys, "stdout", sink)
        qtc.clean_file("in.npy", "-", find="none")
    assert caught.type is raised


@pytest.mark.slow
def test_the_cpu_takes_over_a_pipes_search_and_finds_the_same(piped, scene, monkeypatch):
    worn = qtc.damage.wear(scene(16, 32, 48, pan=1, blur=4), "dirt")[0]
    content = nut([av.VideoFrame.from_ndarray(f, "rgb24") for f in worn])
    monkeypatch.setattr(devices, "GPU_TYPES", ("cpu",))
    piped("clean - --save-missing whole.npy", content)
    detections, failures = Detector.detections, [1]

    def fail_midway(*arguments):
        for count, detection in enumerate(detections(*arguments)):
            if count == 9 and failures and failures.pop():
                raise torch.OutOfMemoryError
            yield detection

    monkeypatch.setattr(Detector, "detections", fail_midway)
    status, _, said = piped("clean - --save-missing resumed.npy", content)
    assert status == 0 and "the CPU searches the rest" in said
    assert np.load("whole.npy")[9:].any()
    assert np.array_equal(np.load("resumed.npy"), np.load("whole.npy"))
