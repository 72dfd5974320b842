import json
import subprocess
import sys

import numpy as np
import pytest

import qtc_torch as qtc
from qtc_torch._jobs import diagnosis


@pytest.mark.parametrize("mask", ["m.npy", "m.mat", "m.mkv", "m"])
def test_damage_restore_and_score(mask, scene, qtc_command):
    np.save("good.npy", scene())
    assert (
        qtc_command(f"damage good.npy -o bad.mkv --sample-rate 0.4 --save-observed {mask}")[0] == 0
    )
    observed = qtc.damage.random_pixels(scene().shape, 0.4)
    assert np.array_equal(qtc.read_video("bad.mkv"), scene() * observed[..., None])
    assert qtc_command(f"restore bad.mkv -o out.mkv --observed {mask}")[0] == 0
    scores = json.loads(qtc_command("score out.mkv good.npy --json --per-frame")[1])
    assert scores["psnr"] > 35 and len(scores["frames"]) == 6
    for name in ("psnr", "assim", "ssim"):
        assert scores[name] == pytest.approx(getattr(qtc, name)(qtc.read_video("out.mkv"), scene()))


def test_kinds_of_damage_add_up(scene, qtc_command):
    np.save("good.npy", scene())
    flags = "--blocks 0.2 --block-size 4 --scratches 1 --text hi --drop-frames 1-2 --seed 3"
    assert qtc_command(f"damage good.npy -o bad.npy --save-missing m.npy {flags}")[0] == 0
    damage, shape = qtc.damage, scene().shape
    observed = damage.lost_blocks(shape, 0.2, size=4, seed=3) & damage.scratches(shape, 1, seed=3)
    observed &= damage.text_overlay(shape, "hi") & damage.dropped_frames(shape, [1, 2])
    assert np.array_equal(np.load("m.npy"), ~observed)


def test_identical_inputs_score_as_valid_json(scene, qtc_command):
    np.save("a.npy", scene())
    assert json.loads(qtc_command("score a.npy a.npy --json")[1]) == {
        "psnr": None,
        "assim": 1,
        "ssim": 1,
    }
    np.save("b.npy", scene(5))
    assert "6 frames against 5" in qtc_command("score a.npy b.npy")[2]


@pytest.mark.parametrize("words", [["--help"], ["restore", "--help"]])
def test_help_does_not_import_torch(words):
    command = [sys.executable, "-X", "importtime", "-m", "qtc_torch", *words]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "restore" in done.stdout and "argparse" in imported and "torch" not in imported


def test_methods_lists_options_with_their_defaults(qtc_command):
    assert qtc_command("methods")[1].split() == list(qtc.methods.names())
    assert "effort=default" in qtc_command("methods qt-nonlocal")[1]


@pytest.mark.slow
def test_doctor_passes_a_sound_device_and_fails_a_faulty_one(qtc_command, monkeypatch, device):
    monkeypatch.setattr(diagnosis, "_SIZES", [(12, 16)])
    status, printed, _ = qtc_command(f"doctor --device {device}")
    assert status == 0 and "fastest: --set route=" in printed
    assert "solid holes" in printed and "fixed overlay" in printed
    monkeypatch.setattr(diagnosis, "checks", lambda _: [diagnosis.Check("smooth", np.nan, 0.1, 1)])
    status, printed, _ = qtc_command("doctor --json")
    report = json.loads(printed, parse_constant=pytest.fail)
    assert (
        status == 1 and not report["passed"] and report["versions"]["qtc-torch"] == qtc.__version__
    )
