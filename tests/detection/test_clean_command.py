from pathlib import Path

import av
import numpy as np
import pytest

import qtc_torch as qtc


@pytest.fixture
def film(scene, qtc_command):
    video = scene(40, 48, 64, pan=1, blur=4)
    np.save("good.npy", video)
    assert qtc_command("damage good.npy -o film.npy --wear dirt --save-missing true.npy")[0] == 0
    assert np.array_equal(np.load("true.npy"), ~qtc.damage.wear(video, "dirt")[1])
    return video


@pytest.mark.slow
def test_it_says_what_it_found_and_restore_repeats_it_from_the_mask(film, qtc_command):
    status, _, said = qtc_command(
        "clean film.npy -o out.npy --save-missing mask.mkv --compare c.png"
    )
    assert status == 0 and "found dirt" in said
    assert (
        np.abs(np.load("out.npy").astype(int) - film).mean()
        < 0.3 * np.abs(np.load("film.npy").astype(int) - film).mean()
    )
    assert (
        qtc_command("restore film.npy -o again.npy --missing mask.mkv --method qt-nonlocal")[0] == 0
    )
    assert np.array_equal(np.load("again.npy"), np.load("out.npy"))
    assert qtc.read_video("c.png").shape[2] > 3 * 64 and not list(Path().glob("*.qtc-work"))


@pytest.mark.slow
def test_the_mask_alone_is_that_of_the_function(film, qtc_command):
    assert qtc_command("clean film.npy --save-missing mask.npy")[0] == 0
    assert np.array_equal(np.load("mask.npy"), ~qtc.clean(np.load("film.npy")).observed)
    assert sorted(path.name for path in Path().iterdir()) == [
        "film.npy",
        "good.npy",
        "mask.npy",
        "true.npy",
    ]


def test_a_clean_file_comes_back_as_it_was(film, qtc_command):
    assert "found no damage" in qtc_command("clean good.npy -o out.npy")[2]
    assert np.array_equal(np.load("out.npy"), film)


@pytest.mark.slow
def test_a_stopped_search_resumes(film, qtc_command, stop_at):
    qtc_command("clean film.npy -o whole.npy")
    with stop_at("found-000001"):
        assert qtc_command("clean film.npy -o out.npy")[0] == 130
    assert "resuming: 1 of 2" in qtc_command("clean film.npy -o out.npy")[2]
    assert np.array_equal(np.load("out.npy"), np.load("whole.npy"))


@pytest.mark.slow
def test_two_ranks_give_the_frames_of_one(film, qtc_command, two_ranks):
    qtc_command("clean film.npy -o one.npy --device cpu")
    with two_ranks("clean film.npy -o two.npy --device cpu") as job:
        assert job.communicate(timeout=300)[1].count("found dirt") == 1
    assert np.abs(np.load("two.npy").astype(int) - np.load("one.npy")).max() <= 1


@pytest.mark.parametrize("alone", [False, True])
def test_a_dropout_in_one_field_of_a_tape_is_found(alone, scene, qtc_command):
    moments = scene(16, 96, 128, pan=2, blur=3)[..., 0]
    luma = moments[::2].copy()
    luma[:, 1::2] = moments[1::2, 1::2]
    worn = luma.copy()
    worn[4, 41, 30:90] = 250
    with Path("tape.y4m").open("wb") as file:
        file.write(b"YUV4MPEG2 W128 H96 F25:1 It A1:1 Cmono\n")
        file.writelines(b"FRAME\n" + frame.tobytes() for frame in worn)
    said = qtc_command("clean tape.y4m -o out.y4m")[2]
    assert ("found dropouts" if alone else " dropouts ") in said
    with av.open("out.y4m") as file:
        result = np.stack([frame.to_ndarray() for frame in file.decode(video=0)])
    assert np.abs(result.astype(int) - luma).max() < 25
    assert {*zip(*np.nonzero((result != worn).any(-1)), strict=True)} == {(4, 41)}


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("", "name an output"),
        ("-o x.npy --find dust", "the kinds are"),
        ("--save-missing film.npy --overwrite", "would replace"),
        ("--save-missing m.png", "one frame"),
        ("-o x.npy --overlay 70,0,5,5", "outside"),
    ],
)
def test_bad_flags_are_refused_before_any_work(flags, cause, film, qtc_command):
    status, _, said = qtc_command(f"clean film.npy {flags}")
    assert status == 1 and cause in said and not list(Path().glob("*.qtc-work"))


@pytest.mark.parametrize("highlight", [50.0, 3000.0])
def test_a_float_highlight_hides_no_dirt_and_is_not_clipped(highlight, scene, qtc_command):
    plain = qtc.damage.wear(scene(6, 48, 64, pan=1, blur=4), "dirt")[0] / np.float32(255)
    bright = plain.copy()
    bright[3, 20, 20] = highlight
    np.save("in.npy", bright)
    assert qtc_command("clean in.npy -o out.npy --find dirt --save-missing mask.npy")[0] == 0
    expected, in_memory = qtc.clean(plain, find="dirt"), qtc.clean(bright, find="dirt")
    dirt = ~expected.observed
    for found, video in (
        (np.load("mask.npy"), np.load("out.npy")),
        (~in_memory.observed, in_memory.video),
    ):
        assert (found & dirt).sum() > 0.95 * dirt.sum() > 0
        assert np.median(np.abs(video - expected.video)[dirt]) < 0.01
        assert video.max() == highlight


@pytest.mark.parametrize("pan", [0, 2])
def test_dead_pixels_are_named_and_a_still_scene_gets_a_warning(pan, scene, qtc_command):
    video = scene(8, 48, 64, pan=pan, blur=4) // 2
    video[:, 20, 30] = 255
    np.save("in.npy", video)
    said = qtc_command("clean in.npy --find dead-pixels --save-missing mask.npy")[2]
    assert "dead pixels at 30,20" in said and ("too still to tell" in said) == (pan == 0)
