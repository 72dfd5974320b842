"""What looks like damage and is not."""

import numpy as np
import pytest
from scipy import ndimage

import qtc_torch as qtc


@pytest.fixture(params=[0, 2], ids=["still", "panning"])
def pan(request):
    return request.param


@pytest.fixture
def video(scene, pan):
    return scene(12, 96, 160, pan=pan, blur=3)


def disc(video, frame, row, column, radius):
    rows, columns = np.ogrid[: video.shape[1], : video.shape[2]]
    video[frame, (rows - row) ** 2 + (columns - column) ** 2 <= radius**2] = (250, 250, 120)


@pytest.mark.parametrize(("speed", "radius"), [(3, 2), (7, 3), (12, 2), (11, 5)])
def test_a_ball_stays(video, speed, radius):
    for time in range(len(video)):
        disc(video, time, 30 + (time - 5) ** 2 // 2, 12 + speed * time, radius)
    assert qtc.clean(video).observed.all()


@pytest.mark.parametrize("period", [2, 3, 5])
def test_a_blinking_light_stays(video, pan, period):
    for time in range(1, len(video), period):
        disc(video, time, 40, 100 - pan * time, 2)
    assert qtc.clean(video).observed.all()


def test_glitter_stays(video):
    sparks = np.random.default_rng(0).random((len(video), 30, 160)) < 0.03
    video[:, 60:90][ndimage.binary_dilation(sparks, np.ones((1, 1, 2)))] = 250
    assert qtc.clean(video).observed.mean() > 0.9995


def test_a_lamp_post_stays(video, pan):
    for time, frame in enumerate(video):
        frame[:, 100 - pan * time : 102 - pan * time] = 15
    assert qtc.clean(video).observed.all()


def test_a_wire_stays(video, pan):
    for time, frame in enumerate(video):
        frame[40, 30 - pan * time : 130 - pan * time] = 240
    assert qtc.clean(video).observed.all()


def test_a_screen_with_a_pointer_a_caret_and_ruled_lines_stays():
    screen = np.full((14, 96, 160, 3), 250, np.uint8)
    screen[:, :, 20], screen[:, 80, 30:150:3] = 150, 60
    path = 30 + np.random.default_rng(0).integers((-3, 2), (7, 12), (14, 2)).cumsum(0)
    for time, (frame, (row, column)) in enumerate(zip(screen, path, strict=True)):
        frame[row : row + 10, column : column + 7][np.tri(10, 7, dtype=bool)] = 0
        frame[8:20, 40] = 0 if time // 3 % 2 else 250
    assert qtc.clean(screen).observed.all()


@pytest.fixture
def flashed(video):
    video[5] = np.clip(video[5] * 1.5 + 40, 0, 255)
    return video


def test_a_flash_stays(flashed):
    assert qtc.clean(flashed).observed.all()


def test_nothing_changes_around_a_flash(flashed):
    assert np.abs(qtc.clean(flashed).video.astype(int) - flashed).max() <= 1


@pytest.mark.parametrize("length", [1, 2, 5])
def test_a_cut_stays_however_short_the_shot(video, scene, length):
    video[5 : 5 + length] = scene(length, 96, 160, seed=5, blur=6)
    assert qtc.clean(video).observed.all()


@pytest.fixture
def aged(video):
    shifts = np.random.default_rng(0).normal(0, 0.7, (len(video), 2))
    woven = np.stack(
        [ndimage.shift(f, (*s, 0), mode="nearest") for f, s in zip(video, shifts, strict=True)]
    )
    aged, _ = qtc.damage.wear(woven, "grain")
    aged[:, :, :12] = aged[:, -8:] = 0
    return aged


def test_grain_flicker_weave_and_black_borders_stay(aged):
    assert qtc.clean(aged).observed.all()


def test_what_is_taken_of_them_is_little_and_faint(aged):
    result = qtc.clean(aged)
    # The strongest grain is as strong as the faintest dirt.
    assert result.observed.mean() > 0.999 and np.abs(result.video.astype(int) - aged).max() <= 30


def test_a_fill_in_grainy_film_is_as_grainy_as_its_surroundings(scene):
    smooth = scene(9, 128, 128, pan=1, blur=12)
    aged, _ = qtc.damage.wear(smooth, "grain")
    worn = aged.copy()
    worn[4, 50:66, 50:66] = 255

    def roughness(video):
        return np.diff(video[4, 52:64, 52:64, 1].astype(float)).std()

    assert 0.7 < roughness(qtc.clean(worn).video) / roughness(aged) < 1.25


def test_a_grid_stays_beside_a_moving_hand():
    mat = np.full((12, 160, 160, 3), 35, np.uint8)
    mat[:, :, 5::18] = mat[:, 7::18] = 200
    rows, columns = np.ogrid[:160, :160]
    for time, frame in enumerate(mat):
        frame[((rows - 50) / 70) ** 2 + ((columns - 30 - 5 * time) / 22) ** 2 < 1] = (225, 170, 150)
    noise = np.random.default_rng(0).integers(0, 3, mat.shape, np.uint8)
    assert qtc.clean(ndimage.gaussian_filter(mat, (0, 0.6, 0.6, 0)) + noise).observed.all()


def test_lamps_that_blink_out_of_focus_stay():
    random, (rows, columns) = np.random.default_rng(0), np.ogrid[:96, :160]
    night = np.full((12, 96, 160, 3), 6.0)
    for row, column, colour in (
        (30, 30, (20, 40, 240)),
        (60, 80, (220, 20, 30)),
        (35, 125, (40, 200, 60)),
    ):
        lamp = ndimage.gaussian_filter(
            ((rows - row) ** 2 + (columns - column) ** 2 < 144) * 1.0, 1.5
        )
        night[random.random(12) < 0.3] += lamp[..., None] * colour
    assert qtc.clean((night + random.random(night.shape) * 2).astype(np.uint8)).observed.all()


def test_little_but_the_speck_is_taken_from_drifting_waves():
    time, row, column, colour = np.indices((8, 48, 48, 3))
    waves = (128 + 90 * np.sin((column + time) / 5 + colour) * np.cos(row / 6)).astype(np.uint8)
    waves[3, 20:24, 20:24] = 255
    assert qtc.clean(waves, find=("dirt",), sensitivity=1.5).found["dirt"] < 0.01


@pytest.mark.parametrize("height", [128, pytest.param(720, marks=pytest.mark.slow)])
def test_the_dark_edge_of_a_screen_stays_in_a_still_shot(height, scene):
    studio = scene(8, height, 96, blur=8).astype(float)
    studio[:, :, 50:] = studio[:, :, 50:] / 3 + (40, 80, 150)
    studio[:, :, 48:50] = 20
    noise = np.random.default_rng(0).normal(0, 1.5, studio.shape)
    video = (
        (ndimage.gaussian_filter(studio, (0, 0.5, 0.5, 0)) + noise).clip(0, 255).astype(np.uint8)
    )
    assert qtc.clean(video, find="scratches").observed.all()


def test_a_short_dropout_in_the_top_row_goes(video):
    video[5, 0, 20:45] = 250
    assert not qtc.clean(video, find=("dirt", "dropouts")).observed[5, 0, 20:45].any()


def test_a_line_along_the_frames_edge_stays(video):
    video[:, 0], video[5, 0] = 20, 230
    assert qtc.clean(video, find=("dirt",), sensitivity=4).observed[:, 0].all()
