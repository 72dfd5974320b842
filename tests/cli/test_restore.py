from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest
from PIL import Image

import qtc_torch as qtc

RESTORE = "restore in.npy -o out.npy --method smooth"


@pytest.fixture
def hole(scene, qtc_command):
    """``in.npy`` with a green rectangle at 8,4,6,5; gives the mask of it and the right result."""
    video, missing = scene(pan=1), np.zeros((24, 32), bool)
    missing[4:9, 8:14] = True
    np.save("in.npy", np.where(missing[..., None], np.uint8([0, 250, 3]), video))
    return missing, qtc.complete(video, ~missing, "smooth", tile=64).video


def save_image(name, pixels, mode=None):
    image = Image.fromarray(pixels)
    (image.convert(mode) if mode else image).save(name)


def paint_on_a_layer(missing):
    layer = np.zeros((*missing.shape, 4), np.uint8)
    layer[missing, 3] = 255
    save_image("m.png", layer)


def stack(missing):
    return np.broadcast_to(missing[..., None] * np.uint8(255), (6, *missing.shape, 3))


@pytest.mark.parametrize(
    ("flags", "save"),
    [
        ("--missing m.png", lambda m: save_image("m.png", m)),
        ("--missing m.png", lambda m: save_image("m.png", m.astype(np.uint8))),
        ("--missing m.png", lambda m: save_image("m.png", m * np.uint8(255), "P")),
        ("--missing m.png", paint_on_a_layer),
        ("--observed m.JPG", lambda m: save_image("m.JPG", ~m * np.uint8(255))),
        ("--observed m.npy", lambda m: np.save("m.npy", np.stack([~m] * 6))),
        ("--missing m.npy", lambda m: np.save("m.npy", m.astype(int))),
        ("--missing m.mat", lambda m: qtc.write_video("m.mat", stack(m) / 255)),
        ("--missing m.mp4", lambda m: qtc.write_video("m.mp4", stack(m))),
        ("--missing m", lambda m: qtc.write_video("m", stack(m))),
        ("--key-colour 00ff00", None),
        ("--rect 8,4,3,5 --rect 11,4,3,5", None),
        ("--rect 9,5,4,3 --grow 1", None),
        (
            "",
            lambda m: np.save(
                "in.npy", np.concatenate([np.load("in.npy"), stack(~m)[..., :1]], -1)
            ),
        ),
    ],
)
def test_every_way_to_mark_damage(flags, save, hole, qtc_command):
    missing, expected = hole
    if save:
        save(missing)
    status, _, messages = qtc_command(f"{RESTORE} {flags}")
    assert status == 0 and "3.9% missing" in messages
    assert np.array_equal(np.load("out.npy"), expected)
    assert not Path("out.npy.qtc-work").exists()


def test_nan_lost_frames_and_a_comparison(scene, qtc_command):
    video = scene() / 255
    damaged = video.copy()
    damaged[0, 3, 4, 1], damaged[2] = np.nan, 0
    np.save("in.npy", damaged)
    assert qtc_command(f"{RESTORE} --lost-frames 2 --compare both.png")[0] == 0
    assert np.abs(np.load("out.npy") - video).max() < 0.01
    picture = np.asarray(Image.open("both.png"))
    assert not picture[4:28, 4:36].any()
    assert np.abs(picture[4:28, 40:72] / 255 - video[2]).max() < 0.01


@pytest.mark.parametrize("mask_frames", [slice(None), slice(2, 5)])
def test_a_mask_covers_the_input_or_the_chosen_frames(mask_frames, scene, qtc_command):
    video, observed = scene(pan=1), qtc.damage.random_pixels((6, 24, 32), 0.5)
    np.save("in.npy", video * observed[..., None])
    np.save("m.npy", observed[mask_frames])
    assert qtc_command(f"{RESTORE} --observed m.npy --frames 2:5")[0] == 0
    assert np.array_equal(
        np.load("out.npy"), qtc.complete(video[2:5], observed[2:5], "smooth").video
    )


def probe(path):
    with av.open(path) as container:
        stream = container.streams.video[0]
        tags = stream.codec_context.color_primaries, stream.codec_context.color_trc
        found = {
            "aspect": stream.sample_aspect_ratio,
            "tags": tags,
            "length": container.duration / 1e6,
        }
        found["times"] = [frame.time for frame in container.decode(stream)]
    with av.open(path) as container:
        sound = container.decode(audio=0)
        return found | {"sound": sum(frame.samples / frame.sample_rate for frame in sound)}


@pytest.mark.parametrize("suffix", ["mp4", "mov", "mkv", "webm"])
@pytest.mark.parametrize(("name", "sound"), [("in.mp4", "aac"), ("in.mov", "pcm_s16le")])
def test_sound_timing_aspect_and_tags_survive(name, sound, suffix, phone_clip, qtc_command):
    before = probe(phone_clip(name, sound=sound))
    assert qtc_command(f"restore {name} -o out.{suffix} --rect 4,4,5,5 --method smooth")[0] == 0
    after = probe(f"out.{suffix}")
    assert (after["aspect"], after["tags"]) == (Fraction(4, 3), (1, 1))
    assert np.diff(after["times"]) == pytest.approx(np.diff(before["times"]), abs=1e-3)
    assert after["length"] == pytest.approx(before["length"], abs=0.05)
    assert after["sound"] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("suffix", ["mp4", "avi"])
def test_a_frame_range_cuts_the_sound_to_match(suffix, phone_clip, qtc_command):
    line = f"restore {phone_clip()} -o out.{suffix} --rect 4,4,5,5 --frames 5:8 --method smooth"
    assert qtc_command(line)[0] == 0
    after = probe(f"out.{suffix}")
    assert after["times"] == pytest.approx([0, 0.1, 0.2])
    assert after["sound"] == pytest.approx(0.3, abs=0.05)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("nowhere.mp4 -o out.npy", "no such file"),
        ("in.npy -o out.npy", "say what is missing"),
        ("in.npy -o in.npy --overwrite", "would replace in.npy"),
        ("in.npy -o short.npy --missing short.npy --overwrite", "would replace short.npy"),
        ("in.npy -o short.npy", "--overwrite"),
        ("in.npy -o out.npy --compare out.npy", "would replace"),
        ("in.npy -o out.npy --alpha", "no alpha channel"),
        ("in.npy -o out.doc", "cannot write"),
        ("in.npy -o no/out.npy", "does not exist"),
        ("in.npy -o out.png --rect 1,1,2,2", "one frame"),
        ("in.npy -o out.npy --missing short.npy", "has 5 frames, but the video has 6"),
        ("in.npy -o out.npy --missing long.npy", "has 7 frames, but the video has 6"),
        ("in.npy -o out.npy --missing small.npy", "is 9x8, but the video is 32x24"),
        ("in.npy -o out.npy --missing in.npy", "not black and white"),
        ("in.npy -o out.npy --rect 0,0,99,99", "every pixel"),
        ("in.npy -o out.npy --rect 99,0,1,1", "outside"),
        ("in.npy -o out.npy --rect 1,2", "X,Y,WIDTH,HEIGHT"),
        ("in.npy -o out.npy --lost-frames 6", "the last is 5"),
        ("in.npy -o out.npy --lost-frames 1 --frames 9:", "no frames"),
        ("in.npy -o out.npy --lost-frames 1 --set rho=0", "rho must be"),
        ("in.npy -o out.npy --lost-frames 1 --device cuda:99", "not available"),
        ("in.npy -o out.npy --lost-frames 1 --max-memory 1M", "needs about"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_nothing(line, cause, hole, qtc_command):
    for name, shape in (("short", (5, 24, 32)), ("long", (7, 24, 32)), ("small", (8, 9))):
        np.save(name, np.zeros(shape, bool))
    before = {path: path.read_bytes() for path in Path().iterdir()}
    status, _, messages = qtc_command(f"restore {line}")
    errors = [line for line in messages.splitlines() if "% missing" not in line]
    assert status != 0 and len(errors) == 1 and cause in errors[0]
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.slow
def test_a_lost_frame_among_large_ones_is_filled(scene, qtc_command):
    """Large frames are probed as thumbnails, but one that is mostly missing is not."""
    video = scene(7, 512, 512, pan=1, blur=4)
    np.save("in.npy", video)
    assert qtc_command("restore in.npy -o out.npy --lost-frames 5 --method qt-nonlocal")[0] == 0
    assert qtc.psnr(np.load("out.npy")[5], video[5]) > 40


def test_estimate_and_tune(scene, qtc_command):
    video, observed = scene(6, 40, 48, pan=3), qtc.damage.random_pixels((6, 40, 48), 0.4)
    np.save("in.npy", video * observed[..., None])
    np.save("m.npy", observed)
    status, printed, messages = qtc_command(
        f"{RESTORE} --observed m.npy --set time_weight=5 --tune --estimate"
    )
    assert status == 0 and "tuned: --set time_weight=1.5" in messages
    true = qtc.psnr(np.load("out.npy"), video, where=~observed)
    assert float(printed.split()[-2]) == pytest.approx(true, abs=1)
