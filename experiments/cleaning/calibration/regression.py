"""Weighing the candidates, and fitting a logistic regression to them.

A true candidate weighs what its repair is worth, and a false one the harm of repairing it. The
fitted log odds are then above 0 where a repair is expected to do more good than harm.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from ...internals import INTERCEPT
from .cases import Cases, ShotCases
from .shots import Group

USUAL_HARM_WEIGHT = 4.0  #: the setting at which the weights below stand as they are

_RIDGE = 10.0  # the penalty on the square of each standardised coefficient, halved
_DECIMALS = 2  # to which the coefficients are rounded
_SMALL_BLOB = 10  # changed pixels: a larger blob is worth more, by the square root of its size


class Weighting(NamedTuple):
    """How much the candidates of one shot count."""

    worth: float  #: of all its true candidates together, if it has many
    few: float  #: a shot with so many true candidates, or so much error, is worth half of that
    harm: float  #: the factor on the harm of its false ones
    most_pixels: float = math.inf  #: changed pixels beyond which a false one does no more harm
    budget: float = math.inf  #: the harm at which all its false ones together count half


class Model(NamedTuple):
    harm_of_any: float  #: of a false repair that nobody would see
    harm_per_pixel: float  #: and more, for each pixel that it changes visibly
    by_group: dict[Group, Weighting]


# Tuned on the footage that is fitted. Erasing a ball or a lamp costs more than its pixels do.
_OF_BLOBS = Model(
    0.06,
    0.2,
    {
        Group.FILM: Weighting(worth=6400, few=100, harm=0),
        Group.CLEAN: Weighting(worth=0, few=1, harm=4.1),
        Group.DIRTIED: Weighting(worth=750, few=200, harm=1),
        Group.VIVID: Weighting(worth=4300, few=200, harm=1),
        Group.SCRATCHED: Weighting(worth=0, few=1, harm=5.2),
        Group.DECOYS: Weighting(worth=10, few=200, harm=0.02),
        Group.CALM: Weighting(worth=270, few=5, harm=35, most_pixels=15, budget=100),
        Group.FAINT: Weighting(worth=1400, few=5, harm=1.7, most_pixels=15, budget=100),
        Group.TRIPOD: Weighting(worth=0, few=1, harm=11, most_pixels=15, budget=100),
    },
)
_OF_LINES = Model(
    0.1,
    0.03,
    {
        Group.CLEAN: Weighting(worth=0, few=1, harm=3.4),
        Group.DIRTIED: Weighting(worth=0, few=1, harm=2),
        Group.VIVID: Weighting(worth=0, few=1, harm=2),
        Group.SCRATCHED: Weighting(worth=50, few=300, harm=1),
        Group.DECOYS: Weighting(worth=7, few=300, harm=0.2),
        Group.CALM: Weighting(worth=0, few=1, harm=0.6),
        Group.FAINT: Weighting(worth=0, few=1, harm=0.6),
        Group.TRIPOD: Weighting(worth=0, few=1, harm=0.3),
    },
)
MODELS = {"DIRT": _OF_BLOBS, "DROPOUTS": _OF_BLOBS, "SCRATCHES": _OF_LINES}


def fit(shots: Sequence[ShotCases], name: str, harm_weight: float) -> dict[str, float]:
    """Fit the model of this name, and give its coefficients."""
    own = [(shot.group, shot.by_model[name]) for shot in shots if name in shot.by_model]
    is_damage = np.concatenate([np.zeros(0, bool), *(cases.is_damage for _, cases in own)])
    if is_damage.all() or not is_damage.any():
        raise ValueError(
            f"too few candidates to fit {name.lower()}: give more clips, or more --shots"
        )
    weights = np.concatenate([weights_of(cases, MODELS[name], group) for group, cases in own])
    weights[~is_damage] *= harm_weight / USUAL_HARM_WEIGHT
    features = np.concatenate([cases.features for _, cases in own])
    coefficients = logistic_regression(features, is_damage, weights).round(_DECIMALS) + 0.0
    return dict(zip((*own[0][1].names, INTERCEPT), coefficients.tolist(), strict=True))


def weights_of(cases: Cases, model: Model, group: Group) -> np.ndarray:
    weighting, changed = model.by_group[group], cases.changed.astype(float)
    if model is _OF_LINES:
        worth = np.sqrt(cases.error * cases.is_damage)
        worth /= worth.sum() + weighting.few
    else:
        worth = np.sqrt(1 + changed / _SMALL_BLOB) / (cases.is_damage.sum() + weighting.few)
    harm = model.harm_of_any + model.harm_per_pixel * changed.clip(max=weighting.most_pixels)
    harm /= 1 + harm[~cases.is_damage].sum() / weighting.budget
    return np.where(cases.is_damage, weighting.worth * worth, weighting.harm * harm)


def logistic_regression(features: np.ndarray, truth: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Minimise the weighted cross-entropy with a ridge. The intercept comes last."""
    features = features.astype(float)
    means, spreads = features.mean(0), features.std(0).clip(min=1e-3)
    design = np.column_stack([(features - means) / spreads, np.ones(len(truth))])
    ridge = np.append(np.full(len(means), _RIDGE), 0)

    def loss_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        logits = design @ x
        loss = weights @ (np.logaddexp(0, logits) - truth * logits) + ridge @ x**2 / 2
        return loss, (weights * (expit(logits) - truth)) @ design + ridge * x

    def hessian(x: np.ndarray) -> np.ndarray:
        chances = expit(design @ x)
        return (design.T * (weights * chances * (1 - chances))) @ design + np.diag(ridge)

    best = minimize(loss_and_gradient, 0 * ridge, jac=True, hess=hessian, method="trust-exact").x
    slopes = best[:-1] / spreads
    return np.append(slopes, best[-1] - slopes @ means)
