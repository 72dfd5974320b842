"""Subtitles and logos in a box, and the band behind them."""

import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

import qtc_torch as qtc
from experiments import clips
from experiments.benchmarks.footage import pooled_psnr

BOX = (8, 98, 160, 36)
TOO_WIDE = pytest.mark.xfail(reason="over twice the area of a logo is repainted", strict=True)


@pytest.fixture(scope="module")
def carphone():
    return clips.load("carphone", clips.sample_path("carphone"), 12).video


def captioned(
    video,
    text=lambda t: "Good night",
    colour=(255, 255, 255),
    opacity=lambda t: 1,
    left=lambda t: 30,
):
    frames = []
    for time, frame in enumerate(video):
        lettered = Image.fromarray(frame)
        ImageDraw.Draw(lettered).text(
            (left(time), 104),
            text(time),
            colour,
            ImageFont.load_default(19),
            stroke_width=1,
            stroke_fill=0,
        )
        frames.append(np.asarray(Image.blend(Image.fromarray(frame), lettered, opacity(time))))
    return np.stack(frames)


def cleaned(video, box=BOX):
    return qtc.clean(video, find=(), overlays=[box], effort="fast")


@pytest.fixture(scope="module")
def without_captions(carphone):
    worn, observed = qtc.damage.wear(carphone, "captions")
    return cleaned(worn), observed


@pytest.mark.slow
@pytest.mark.xfail(reason="a few pixels of a caption stay in the picture", strict=True)
def test_no_pixel_of_a_caption_stays(without_captions):
    result, observed = without_captions
    assert not (result.observed & ~observed).any()


def test_captions_go_and_frames_without_text_are_untouched(without_captions, carphone):
    result, observed = without_captions
    assert (result.observed & ~observed).sum() < 0.002 * (~observed).sum()
    assert result.found["overlays"] < 0.08
    assert result.observed[9:11].all() and pooled_psnr(result.video, carphone) > 36


@pytest.mark.parametrize(
    "style",
    [
        {"colour": (220, 30, 30)},
        {"opacity": lambda t: min((t + 1) / 4, 1)},
        {"opacity": lambda t: 0.45},
        {"text": lambda t: f"12:07.{373 * t % 1000:03d}"},
        {"text": lambda t: "and now the weather", "left": lambda t: 20 - 3 * t},
    ],
    ids=["red", "fading", "translucent", "clock", "crawl"],
)
def test_lettering_of_any_style_is_found_in_every_frame(style, carphone):
    video = carphone[:7]
    worn = captioned(video, **style)
    text, kept = (
        (np.abs(worn.astype(int) - video).max(-1) > 20)[..., 8:168],
        cleaned(worn).observed[..., 8:168],
    )
    assert ((text & kept).sum((1, 2)) <= 0.05 * text.sum((1, 2))).all()


def test_a_box_with_no_text_changes_nothing_and_says_so(carphone):
    with pytest.warns(UserWarning, match="no lettering.*--rect 8,60,90,30"):
        assert cleaned(carphone, (8, 60, 90, 30)).observed.all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:no lettering")
def test_a_sign_that_moves_with_the_scene_stays(scene):
    wall = Image.fromarray(scene(1, 144, 220, blur=3)[0])
    ImageDraw.Draw(wall).text((60, 104), "Bakery 1904", (40, 30, 60), ImageFont.load_default(19))
    street = np.asarray(wall)
    assert cleaned(np.stack([street[:, 3 * t :][:, :176] for t in range(10)])).observed.all()


@pytest.mark.parametrize("most", [2.5, pytest.param(2, marks=TOO_WIDE)])
def test_a_solid_logo_is_found_whole_over_a_moving_scene(most, scene):
    worn = scene(10, 80, 96, pan=2)
    worn[:, 30:44, 40:60] = (200, 60, 60)
    kept = cleaned(worn, (30, 20, 44, 36, 2, 9)).observed
    assert not kept[2:9, 30:44, 40:60].any() and kept[[0, 1, 9]].all()
    assert (~kept[4]).sum() < most * 14 * 20


@pytest.mark.parametrize("gain", [0.3, 0.6])
def test_a_dimmed_band_is_undone_by_the_function_and_the_command(gain, scene, qtc_command):
    video, band = scene(6, 144, 176, pan=1, blur=5), np.s_[:, 101:131, 20:140]
    dimmed = video.copy()
    dimmed[band] = (gain * video[band]).round()
    np.save("in.npy", worn := captioned(dimmed))
    result = cleaned(worn)
    assert (
        np.abs(result.video.astype(int) - video)[band].mean() < 9
        and not result.observed[band].any()
    )
    assert np.array_equal(result.video[:, :99], video[:, :99])
    assert (
        qtc_command("clean in.npy -o out.npy --find none --overlay 8,98,160,36 --effort fast")[0]
        == 0
    )
    assert np.abs(np.load("out.npy").astype(int) - result.video).mean() < 0.1


def test_a_shadow_in_the_scene_is_no_band(scene):
    video = scene(6, 144, 176, pan=1, blur=5)
    video[:, 101:] //= 2
    assert cleaned(captioned(video)).observed[:, :, 150:].all()


def watermarked(video, colour, opacity=0.45):
    word = Image.new("L", video.shape[2:0:-1])
    ImageDraw.Draw(word).text((20, 22), "PROOF", 255, ImageFont.load_default(30), stroke_width=1)
    share = opacity * np.asarray(word)[..., None] / 255
    return (video + share * (np.array(colour) - video)).round().astype(np.uint8), share[
        ..., 0
    ] > 0.1


@pytest.mark.parametrize("colour", [(255, 255, 255), (0, 0, 0)])
def test_a_watermark_is_undone_and_the_picture_behind_it_is_kept(colour, scene):
    video = scene(10, 80, 144, pan=2, blur=2)
    worn, word = watermarked(video, colour)
    result = cleaned(worn, (10, 16, 124, 48))
    assert pooled_psnr(result.video[:, word], video[:, word]) > 32
    assert np.array_equal(result.video[result.observed], worn[result.observed])


@pytest.mark.slow
def test_a_watermark_is_undone_alike_from_a_file_and_after_a_stop(scene, qtc_command, stop_at):
    np.save("in.npy", worn := watermarked(scene(40, 80, 144, pan=2, blur=2), (255, 255, 255))[0])
    command = "clean in.npy -o out.npy --find none --overlay 10,16,124,48 --effort fast"
    with stop_at("found-000001"):
        assert qtc_command(command)[0] != 0
    assert "resuming" in qtc_command(command)[2]
    assert np.array_equal(np.load("out.npy"), cleaned(worn, (10, 16, 124, 48)).video)


def test_thin_lettering_is_filled_and_not_taken_for_a_watermark(scene):
    video, text = scene(10, 80, 144, pan=2, blur=6), Image.new("L", (144, 80))
    ImageDraw.Draw(text).text((16, 32), "a whole ocean in them", 255, ImageFont.load_default(11))
    worn = (video + np.asarray(text)[..., None] / 255 * (255 - video)).round().astype(np.uint8)
    with_halo = ndimage.binary_dilation(np.asarray(text) > 100, np.ones((3, 3)))
    assert not cleaned(worn, (10, 24, 124, 32)).observed[:, with_halo].any()
