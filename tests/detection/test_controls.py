"""The restorer's hold on the detector."""

import numpy as np
import pytest

import qtc_torch as qtc

BRIGHT, DARK, LARGE = np.s_[2, 12:16, 12:16], np.s_[3, 40:44, 20:24], np.s_[4, 24:42, 60:78]


@pytest.fixture(scope="module")
def film(scene):
    worn = scene(8, 64, 96, pan=1, blur=4)
    worn[BRIGHT], worn[DARK], worn[LARGE] = 255, 0, 255
    return worn


def taken(result):
    return [not result.observed[spot].any() for spot in (BRIGHT, DARK, LARGE)]


@pytest.mark.parametrize(
    ("controls", "expected"),
    [
        ({}, [True, True, True]),
        ({"polarity": "bright"}, [True, False, True]),
        ({"polarity": "dark"}, [False, True, False]),
        ({"max_size": 10}, [True, True, False]),
        ({"sensitivity": {"scratches": 1e-6}}, [True, True, True]),
        ({"sensitivity": "2,dirt=1e-9"}, [False, False, False]),
        ({"protect": [(0, 0, 40, 64, 3, None)]}, [True, False, True]),
    ],
    ids=str,
)
def test_each_control_leaves_what_it_says(controls, expected, film):
    result = qtc.clean(film, effort="fast", **controls)
    assert taken(result) == expected
    assert np.array_equal(result.video[result.observed], film[result.observed])


@pytest.mark.slow
@pytest.mark.parametrize("more", ["--grow 6", "--noise 10", "--rect 5,5,30,30@2:3 --lost-frames 0"])
@pytest.mark.parametrize("suffix", ["npy", "y4m"])
def test_nothing_changes_where_it_is_protected(suffix, more, film, qtc_command):
    qtc.write_video(f"in.{suffix}", film)
    flags = f"--protect 15,9,21,33 --effort fast {more}"
    assert qtc_command(f"clean in.{suffix} -o out.{suffix} {flags}")[0] == 0
    before, after = (qtc.read_video(f"{name}.{suffix}").numpy() for name in ("in", "out"))
    assert (
        np.array_equal(after[:, 9:42, 15:36], before[:, 9:42, 15:36]) and after[LARGE].max() < 250
    )


def test_the_function_protects_from_denoising_too(film):
    result = qtc.clean(film, protect=(15, 9, 21, 33), noise=10, effort="fast").video
    assert np.array_equal(result[:, 9:42, 15:36], film[:, 9:42, 15:36])


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--sensitivity dust=2", "the kinds are"),
        ("--sensitivity dirt=0", "above 0"),
        ("--sensitivity dirt=much", "above 0"),
        ("--sensitivity dirt=1,dirt=2", "given twice"),
        ("--polarity grey", "invalid choice"),
        ("--max-size 0", "above 0"),
        ("--protect 200,0,4,4", "outside"),
        ("--protect 1,1,4,4@5:2", "something inside"),
    ],
)
def test_a_bad_value_is_refused_before_any_work(flags, cause, film, qtc_command, tmp_path):
    np.save("in.npy", film)
    status, _, said = qtc_command(f"clean in.npy -o out.npy {flags}")
    assert status and cause in said and len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("polarity", ["bright", "dark"])
def test_polarity_chooses_among_impulses(polarity, scene):
    video = scene(4, 48, 64, pan=1, blur=8)
    draws = np.random.default_rng(0).random(video.shape[:3])
    video[draws < 0.04], video[draws > 0.96] = 0, 255
    taken = ~qtc.clean(video, find="impulses", polarity=polarity, effort="fast").observed
    shares = {"dark": taken[draws < 0.04].mean(), "bright": taken[draws > 0.96].mean()}
    assert shares.pop(polarity) > 0.95 and max(shares.values()) < 0.01
