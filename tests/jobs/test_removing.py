"""What the user removes stays gone; bars stay straight; and a job says what it made up."""

import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

import qtc_torch as qtc
from experiments.benchmarks.footage import pooled_psnr

FILL = "-o out.npy --overwrite --method qt-nonlocal --effort fast"


def subtitled(video, frames):
    text = Image.new("L", video.shape[2:0:-1])
    ImageDraw.Draw(text).text((24, 36), "See you", 255, ImageFont.load_default(20))
    worn = video.copy()
    worn[frames, np.asarray(text) > 100] = 255
    return worn


def with_a_ball(video, frames):
    worn = video.copy()
    for time in range(len(video))[frames]:
        worn[time, 42:52, 14 + 6 * time :][:, :10] = 255
    return worn


@pytest.mark.slow
@pytest.mark.parametrize("pan", [0, 1])
@pytest.mark.parametrize("thing", [subtitled, with_a_ball])
def test_a_thing_marked_two_frames_short_does_not_come_back(thing, pan, scene, qtc_command):
    truth = scene(14, 96, 128, pan=pan, blur=5)
    np.save("in.npy", worn := thing(truth, slice(2, 12)))
    status, _, said = qtc_command(f"restore in.npy --rect 20,36,84,26@4:10 {FILL}")
    result = np.load("out.npy")
    assert status == 0 and "in frames 2 to 3" in said and "in frames 10 to 11" in said
    assert np.abs(result.astype(int) - truth)[4:10].max() < 25
    assert np.array_equal(result[:4], worn[:4]) and np.array_equal(result[10:], worn[10:])


@pytest.mark.parametrize("frames", ["6:7", "0:2"])
def test_paint_on_a_frame_or_two_of_a_lasting_logo_does_not_copy_it_back(
    frames, scene, qtc_command
):
    truth = scene(14, 96, 128, pan=2, blur=4)
    np.save("in.npy", worn := subtitled(truth, slice(None)))
    status, _, said = qtc_command(f"restore in.npy --rect 20,36,84,26@{frames} {FILL}")
    result, painted = np.load("out.npy"), slice(*map(int, frames.split(":")))
    assert status == 0 and "goes on beyond its range" in said
    assert result[painted][worn[painted] != truth[painted]].mean() < 190 and np.array_equal(
        result[7:], worn[7:]
    )


@pytest.mark.parametrize("pan", [0, 2])
@pytest.mark.slow
def test_paint_on_a_speck_brings_no_warning(pan, scene, qtc_command):
    video = scene(14, 96, 128, pan=pan, blur=2)
    video[6, 44:52, 40:48] = 0
    np.save("in.npy", video)
    assert "beyond" not in qtc_command(f"restore in.npy --rect 30,36,30,26@6:7 {FILL}")[2]


@pytest.mark.parametrize(
    "frames", [slice(4, 10), slice(6, 8), slice(0)], ids=["right", "long", "nothing"]
)
def test_a_range_that_is_long_enough_brings_no_warning(frames, scene, qtc_command):
    np.save("in.npy", subtitled(scene(14, 96, 128, pan=1, blur=2), frames))
    assert (
        "beyond"
        not in qtc_command("restore in.npy --rect 20,36,84,26@4:10 -o out.npy --method smooth")[2]
    )


@pytest.mark.slow
@pytest.mark.parametrize("pieces", [{}, {"window": 4}], ids=["whole", "streamed"])
@pytest.mark.parametrize("width", [6, 36], ids=["thin", "wide"])
def test_a_bar_stays_flat_and_is_no_source(width, pieces, scene):
    truth, observed = scene(6, 96, 128, blur=6), np.ones((96, 128), bool)
    truth[:, :24], observed[10:44, 50 : 50 + width] = 16, False
    result = qtc.complete(truth, observed, "qt-nonlocal", effort="fast", **pieces).video
    assert (result[:, :24] == 16).all() and result[:, 24:44, 50 : 50 + width].mean(-1).min() > 45


def test_what_no_frame_shows_has_the_texture_around_it_and_holds_still():
    rows, columns = np.mgrid[:96, :128]
    bricks = np.where((rows % 8 < 2) | ((columns + rows // 8 % 2 * 6) % 12 < 2), 60, 170)
    truth, observed = np.tile(np.uint8(bricks)[..., None], (6, 1, 1, 3)), np.ones((96, 128), bool)
    observed[34:62, 48:80] = False
    filled = qtc.complete(truth, observed, "qt-nonlocal").video[:, 38:58, 52:76]
    assert filled.std() > 0.7 * bricks.std() and np.ptp(filled, axis=0).max() <= 2


@pytest.mark.slow
@pytest.mark.parametrize("box", ["40,30,32,30", "40,30,6,30"], ids=["wide", "thin"])
@pytest.mark.parametrize(("pan", "least", "most"), [(0, 0.95, 1), (6, 0, 0.05)])
def test_the_share_that_no_frame_showed_is_told(pan, least, most, box, scene, qtc_command):
    np.save("in.npy", scene(12, 96, 128, pan=pan, blur=3))
    notes, rect = [], tuple(map(int, box.split(",")))
    report = qtc.restore_file(
        "in.npy", "out.npy", rect=rect, method="qt-nonlocal", effort="fast", callback=notes.append
    )
    assert least <= report.invented <= most
    assert pan or any(f"no frame showed: {box}@0:12" in note.message for note in notes)


@pytest.fixture
def plate(scene, qtc_command):
    """The still scene of ``in.npy``, which a picture shows shifted, turned and darker."""
    wall = scene(1, 136, 168, blur=2.5)[0]
    moved = ndimage.shift(ndimage.rotate(wall * 0.8, 1.5, reshape=False), (4, -7, 0))
    Image.fromarray(moved[20:-20, 20:-20].round().astype(np.uint8)).save("plate.png")
    truth = np.stack([wall[20:-20, 20:-20]] * 6)
    np.save("in.npy", truth)
    return truth


def test_a_clean_plate_is_aligned_and_nothing_is_invented(plate, qtc_command):
    status, _, said = qtc_command(
        f"restore in.npy --rect 44,30,40,36 --clean-plate plate.png {FILL}"
    )
    hole = np.s_[:, 30:66, 44:84]
    assert status == 0 and "invented" not in said
    assert pooled_psnr(np.load("out.npy")[hole], plate[hole]) > 40


@pytest.mark.parametrize(
    ("shape", "cause"),
    [((96, 100), "is 100x96, but the video is 128x96"), ((96, 128), "cannot be aligned")],
)
def test_a_wrong_plate_is_refused_and_leaves_nothing(
    shape, cause, plate, scene, qtc_command, tmp_path
):
    Image.fromarray(scene(1, *shape, seed=9)[0]).save("plate.png")
    status, _, said = qtc_command(
        f"restore in.npy --rect 44,30,40,36 --clean-plate plate.png {FILL}"
    )
    assert status == 1 and cause in said and len(list(tmp_path.iterdir())) == 2


WITH_PLATE = f"--rect 44,30,40,36 --clean-plate plate.png {FILL}"


@pytest.mark.slow
def test_a_plate_leaves_the_shots_that_it_does_not_fit_as_they_are(plate, scene, qtc_command):
    np.save("in.npy", np.concatenate([plate, scene(20, 96, 128, pan=3, seed=4, blur=5)]))
    assert qtc_command(f"restore in.npy {WITH_PLATE} --window 8")[0] == 0
    with_plate = np.load("out.npy")
    assert qtc_command(f"restore in.npy --rect 44,30,40,36 {FILL} --window 8")[0] == 0
    assert np.array_equal(with_plate[6:], np.load("out.npy")[6:])
    assert pooled_psnr(with_plate[:6, 30:66, 44:84], plate[:, 30:66, 44:84]) > 40


@pytest.mark.slow
def test_a_plates_transparent_pixels_are_filled_as_usual(plate, qtc_command):
    picture = np.array(Image.open("plate.png").convert("RGBA"))
    picture[:, 60:76] = 0
    Image.fromarray(picture).save("plate.png")
    status, _, said = qtc_command(f"restore in.npy {WITH_PLATE}")
    out = np.load("out.npy")
    assert status == 0 and "invented" in said and out[:, 30:66, 66:84].mean() > 90
    assert pooled_psnr(out[:, 30:66, 44:60], plate[:, 30:66, 44:60]) > 36


@pytest.mark.slow
def test_a_plate_that_fits_only_a_few_frames_is_taken(plate, scene, qtc_command):
    other = scene(1, 96, 128, seed=4, blur=5)
    np.save("in.npy", np.concatenate([other, plate[:5], other]))
    assert qtc_command(f"restore in.npy {WITH_PLATE}")[0] == 0
    assert pooled_psnr(np.load("out.npy")[1:6, 30:66, 44:84], plate[:5, 30:66, 44:84]) > 40


@pytest.mark.slow
def test_the_estimate_counts_on_the_plate(plate, qtc_command):
    report = qtc.restore_file(
        "in.npy",
        "out.npy",
        rect=(44, 30, 24, 20),
        clean_plate="plate.png",
        estimate=True,
        method="smooth",
    )
    hole = np.s_[:, 30:50, 44:68]
    assert report.estimated_psnr == pytest.approx(
        pooled_psnr(np.load("out.npy")[hole], plate[hole]), abs=5
    )


def test_a_plate_is_never_written_over(plate, qtc_command):
    flags = "--rect 44,30,40,36 --clean-plate plate.png --compare plate.png"
    assert "would replace" in qtc_command(f"restore in.npy {flags} {FILL}")[2]


def test_the_report_lists_hand_marks_and_growth_and_outlines_them(scene, qtc_command, tmp_path):
    np.save("in.npy", scene(6, 64, 80, pan=1))
    assert (
        qtc_command(f"restore in.npy --rect 30,20,10,8@2:4 --grow 2 --report r.html {FILL}")[0] == 0
    )
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "<td>--rect<td>30,20,10,8@2:4" in page and "<td>--grow<td>2" in page
    assert f"marked by hand<td>{2 * 10 * 8}<" in page
    assert f"added by --grow<td>{2 * (14 * 12 - 10 * 8)}<" in page
    assert page.count("<li><b>Frame") == 1 and "h14" in page and "v12" in page
