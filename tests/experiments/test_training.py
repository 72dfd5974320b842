"""Training, on a few shots."""

from importlib import resources

import numpy as np
import pytest
import torch
from PIL import ImageFont

from experiments.cleaning.training import classifier, fonts, loop
from experiments.cleaning.training.command import RECIPES
from qtc_torch._detection.networks import DESIGNS

CPU = torch.device("cpu")
WEIGHTS = resources.files("qtc_torch._detection") / "weights"


def short(name, shots):
    return RECIPES[name]._replace(shots=shots, steps=5, crops=4, crop=(24, 64), pool=2)


@pytest.mark.slow
@pytest.mark.parametrize("name", RECIPES)
def test_the_loss_falls(name, tmp_path, monkeypatch):
    monkeypatch.setattr(fonts, "any_font", lambda dice, script, size: ImageFont.load_default(size))
    shots = [RECIPES[name].examples(0, number) for number in range(3)]
    recipe = short(name, 9)._replace(
        pool=3, crop=(32, 96), examples=lambda seed, number: shots[number % 3]
    )
    ((_, learner),) = loop.train(recipe, 0, tmp_path / "run.pt", CPU)
    untrained = loop.Learner(recipe, CPU)
    assert loop.validation_loss(learner, shots) < 0.95 * loop.validation_loss(untrained, shots)


@pytest.mark.slow
def test_the_classifier_learns_and_its_cases_are_kept_for_a_stopped_run(tmp_path, monkeypatch):
    shots = list(classifier.collected(0, 4, WEIGHTS, tmp_path, workers=0))
    network, _ = classifier.fitted([shots[0], *shots], 0, steps=60)
    cases = classifier.Cases.joined(shots)
    usual = (cases.damaged_share @ cases.weights / cases.weights.sum()).logit()
    guessing = classifier.loss_on(cases, lambda features: usual.expand(len(features)))
    assert classifier.loss_on(cases, network) < 0.8 * guessing
    monkeypatch.setattr(classifier, "cases", lambda *_, **__: pytest.fail("made again"))
    again = classifier.Cases.joined(list(classifier.collected(0, 4, WEIGHTS, tmp_path, workers=0)))
    assert torch.equal(again.features, cases.features)


@pytest.mark.slow
def test_a_stopped_run_ends_with_the_same_weights(tmp_path, monkeypatch):
    monkeypatch.setattr(loop, "_CHECKPOINT_EVERY", 3)
    recipe = short("spots", 4)
    *_, (_, whole) = loop.train(recipe, 0, tmp_path / "whole.pt", CPU)
    assert next(loop.train(recipe, 0, tmp_path / "stopped.pt", CPU))[0] == 3
    ((_, resumed),) = loop.train(recipe, 0, tmp_path / "stopped.pt", CPU)
    torch.testing.assert_close(
        *(run.network.state_dict() for run in (whole, resumed)), rtol=0, atol=0
    )
    with pytest.raises(ValueError, match="another seed"):
        next(loop.train(recipe, 1, tmp_path / "stopped.pt", CPU))


def test_missing_fonts_are_named_by_their_packages(tmp_path, monkeypatch):
    monkeypatch.setattr(fonts, "_ROOT", tmp_path)
    with pytest.raises(FileNotFoundError, match="apt-get install fonts-dejavu-core"):
        fonts._files.__wrapped__("latin")


def test_the_weights_are_small_plain_arrays():
    files = [WEIGHTS / f"{name}.npz" for name in (*DESIGNS, "classifier")]
    assert sum(len(file.read_bytes()) for file in files) < 2 * 2**20
    for file in files:
        with np.load(file, allow_pickle=False) as arrays:
            assert all(np.isfinite(array).all() for array in arrays.values())
