"""Each kind of damage is found, named and filled."""

import numpy as np
import pytest
import torch
from scipy import ndimage

import qtc_torch as qtc
from experiments import clips
from experiments.benchmarks.footage import pooled_psnr
from experiments.benchmarks.launches import as_on_a_gpu
from qtc_torch._finding.repeats import first_showings
from qtc_torch._finding.search import Search
from qtc_torch._vision.blobs import Blobs

BOX = (8, 98, 160, 36)


@pytest.fixture(scope="module")
def carphone():
    return clips.load("carphone", clips.sample_path("carphone"), 12).video


@pytest.mark.parametrize("kind", ["dirt", "scratches", "dropouts", "impulses", "dead-pixels"])
def test_a_kind_is_found_and_nothing_else_changes(kind, carphone, device):
    worn, _ = qtc.damage.wear(carphone, kind, seed=1)
    result = qtc.clean(worn, device=device, effort="fast")
    assert max(result.found, key=result.found.get) == kind
    assert pooled_psnr(result.video, carphone) > pooled_psnr(worn, carphone) + 6
    assert np.array_equal(result.video[result.observed], worn[result.observed])


def test_only_the_kinds_asked_for_are_sought(carphone):
    worn, _ = qtc.damage.wear(carphone[:6], "dirt")
    assert qtc.clean(worn, find=("scratches", "impulses")).observed.all()


def test_sensitivity_orders_what_is_found(carphone):
    worn, _ = qtc.damage.wear(carphone[:6], ["dirt", "grain"])
    shares = [qtc.clean(worn, sensitivity=s, effort="fast").found["dirt"] for s in (0.3, 1, 3)]
    assert shares[0] < shares[1] < shares[2]


@pytest.mark.parametrize("tone", [(0, 0, 0), (255, 255, 255), (40, 220, 60)])
@pytest.mark.parametrize("frame", [0, 3, 6])
def test_a_blotch_of_any_tone_goes_at_either_end_of_a_shot_too(tone, frame, scene):
    video = scene(7, 64, 80, pan=1, blur=4)
    worn = video.copy()
    worn[frame, 30:35, 40:46] = tone
    assert np.abs(qtc.clean(worn).video.astype(int) - video).max() < 12


def test_dirt_goes_from_frames_that_nearly_repeat(scene):
    video = scene(8, 64, 80, pan=2, blur=3)
    worn = video.copy()
    worn[3, 20:25, 30:35] = 255
    order = [0, 1, 2, 3, 3, 3, 4, 5, 6, 6, 7]
    noise = np.random.default_rng(0).integers(0, 2, worn[order].shape, np.uint8)
    result = qtc.clean(np.minimum(worn[order], 254) + noise)
    assert np.abs(result.video.astype(int) - video[order]).max() < 25


def test_frames_beside_a_flash_are_not_taken_for_repeats():
    levels = torch.tensor([0.0, 20, 40, 60, 250, 80, 100, 100, 120])
    assert first_showings(levels.view(-1, 1, 1, 1).expand(-1, 1, 8, 8)).tolist() == [
        0,
        1,
        2,
        3,
        4,
        5,
        6,
        6,
        8,
    ]


def test_a_lost_frame_does_not_hide_the_dirt_near_it(scene):
    video = scene(12, 64, 80, blur=4)
    worn, observed = video.copy(), qtc.damage.dropped_frames(video.shape, [6])
    worn[3, 20:24, 30:34] = np.minimum(worn[3, 20:24, 30:34], 215) + 40
    kept = qtc.clean(worn, observed).observed
    assert not kept[3, 20:24, 30:34].any() and kept[[2, 4, 5]].all()


def test_salt_and_pepper_leaves_grey_film_grey(carphone):
    grey = np.repeat(carphone[:6, ..., 1:2], 3, -1)
    draws = np.random.default_rng(0).random((*grey.shape[:3], 1))
    worn = np.where(draws < 0.03, 0, np.where(draws > 0.97, 255, grey)).astype(np.uint8)
    result = qtc.clean(worn, effort="fast")
    assert pooled_psnr(result.video, grey) > 37 and not np.ptp(result.video, axis=-1).any()


def test_captions_go_and_frames_without_text_are_untouched(carphone):
    worn, observed = qtc.damage.wear(carphone, "captions")
    result = qtc.clean(worn, find=(), overlays=[BOX], effort="fast")
    assert not (result.observed & ~observed).any() and result.found["overlays"] < 0.08
    assert result.observed[9:11].all() and pooled_psnr(result.video, carphone) > 36


def test_a_box_with_no_text_changes_nothing(carphone):
    assert qtc.clean(carphone, find=(), overlays=[(8, 60, 90, 30)]).observed.all()


def test_a_faint_solid_logo_is_found_whole_over_a_moving_scene(scene):
    video = scene(10, 80, 96, pan=2)
    worn = video.copy()
    worn[:, 30:44, 40:60] = (200, 60, 60)
    result = qtc.clean(worn, find=(), overlays=[(30, 20, 44, 36, 2, 9)], effort="fast")
    assert not result.observed[2:9, 30:44, 40:60].any() and result.observed[[0, 1, 9]].all()
    assert (~result.observed[4]).sum() < 2 * 14 * 20


def test_marks_by_hand_add_to_what_is_found_and_tensors_stay_tensors(scene):
    video = torch.from_numpy(scene(5, 48, 64, blur=4)) / 255
    worn = video.clone()
    worn[2, 10:14, 10:14], worn[:, 30:33, 40:43] = 1, torch.nan
    result = qtc.clean(worn)
    assert not result.observed[2, 10:14, 10:14].any() and not result.observed[0, 30, 40]
    assert (result.video - video).abs().max() < 0.05


@pytest.mark.parametrize("shape", [(1, 40, 40), (2, 40, 40), (4, 3, 5), (5, 16, 17), (40, 40)])
def test_tiny_clips_and_images_come_back(shape):
    video = np.random.default_rng(0).integers(100, 104, (*shape, 3), np.uint8)
    result = qtc.clean(video, overlays=[(1, 1, 2, 2)])
    assert np.array_equal(result.video, video) and result.observed.shape == shape


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"find": ["dust"]}, "the kinds are"),
        ({"sensitivity": 0}, "above 0"),
        ({"overlays": [(99, 0, 4, 4)]}, "outside"),
    ],
)
def test_bad_requests_name_their_cause(keywords, cause, scene):
    with pytest.raises(ValueError, match=cause):
        qtc.clean(scene(), **keywords)


def test_the_cuda_branches_find_the_same_and_read_little(carphone):
    worn, _ = qtc.damage.wear(carphone, ["dirt", "scratches", "dropouts"])
    search = Search.of(None, 1, [BOX])
    frames = torch.from_numpy(worn).movedim(-1, 1).float().contiguous()
    known = torch.ones_like(frames[:, :1], dtype=torch.bool)
    expected = search.labels(frames, known, 0)
    # A tensor made without a device would land on "meta", and fail as a CPU one does on CUDA.
    with torch.device("meta"), as_on_a_gpu() as found:
        labels = search.labels(frames, known, 0)
    assert (labels != expected).float().mean() < 1e-3
    assert found.reads <= 40 and found.operators.total() <= 12_000
    assert not found.grouped_convolutions


@pytest.mark.parametrize("seed", range(4))
def test_blobs_agree_with_scipy(seed):
    mask = np.random.default_rng(seed).random((2, 1, 30, 40)) < 0.1 * (seed + 1)
    labels = [ndimage.label(frame[0], np.ones((3, 3)))[0] for frame in mask]
    areas = np.concatenate([np.bincount(part.ravel())[1:] for part in labels])
    assert sorted(Blobs(torch.from_numpy(mask)).areas.tolist()) == sorted(areas)
