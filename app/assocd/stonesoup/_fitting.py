"""The set fit, for a tracker that reduces each track's hypotheses to one Gaussian by itself.

The hypotheses keep their detections and probabilities, by which such a tracker starts and ends tracks. Those of a track
that the fit changes get the fitted Gaussian as their prediction, and a gain of 0, so that each updates to it.
"""

import copy
import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from stonesoup.types.angle import Angle, Elevation, Latitude
from stonesoup.types.state import GaussianState
from stonesoup.updater import kalman

import assocd
from assocd.core.arrays import Flags, Floats
from assocd.core.budget import Budget
from assocd.core.errors import InvalidProblemError
from assocd.core.limits import Limits
from assocd.core.result import EdgeProbabilities
from assocd.core.scene import NO_PERIODS
from assocd.kernels.cache import expected_compiles
from assocd.solvers.posteriors.mixtures import Mixtures, Posteriors, match_moments
from assocd.solvers.posteriors.set_fit import Rules, fit_set
from assocd.stonesoup._understood import replaced_methods
from assocd.warmup.steps import fit_two_tracks

# The updaters that the fit can serve: they take their gain from the hypothesis's measurement prediction.
_UPDATERS = (
    kalman.KalmanUpdater,
    kalman.ExtendedKalmanUpdater,
    kalman.UnscentedKalmanUpdater,
    kalman.CubatureKalmanUpdater,
)


def prepare(hypothesiser: Any) -> None:
    """Refuse what the fit cannot serve, and load its kernels."""
    while not hasattr(hypothesiser, "updater") and hasattr(hypothesiser, "hypothesiser"):  # a gater
        hypothesiser = hypothesiser.hypothesiser
    if not hasattr(hypothesiser, "updater"):
        raise _refusal(f"a {type(hypothesiser).__name__}, which has no updater", "use a PDAHypothesiser")
    name, hint = type(hypothesiser.updater).__name__, f"use one of {', '.join(each.__name__ for each in _UPDATERS)}"
    if type(hypothesiser.updater) not in _UPDATERS:
        raise _refusal(f"an updater of class {name}", hint)
    if replaced := replaced_methods(hypothesiser.updater):
        raise _refusal(f"a {name} whose {replaced[0]} has been replaced", hint)
    _warm_up()


@cache
def _warm_up() -> None:
    assocd.warm_up("bp")  # which brings the kernels of the best assignment
    with expected_compiles():
        fit_two_tracks()


def fit(associations: Sequence[Sequence[Any]], edges: EdgeProbabilities) -> None:
    """Apply the set fit to the hypotheses in place.

    `associations` has each track's hypotheses, with their marginal probabilities, and `edges` numbers the tracks in
    that order.
    """
    if not edges.tracks.size:
        return
    flat, counts = [each for hypotheses in associations for each in hypotheses], list(map(len, associations))
    gains: dict[tuple[int, int], tuple[Floats, Floats]] = {}
    means, covariances = zip(*(_updated(each, gains) for each in flat))
    if len({mean.size for mean in means}) > 1:
        raise _refusal("tracks whose states differ in size", "give each kind an associator of its own")
    n, budget, firsts = len(counts), Budget(Limits()), np.cumsum(counts) - counts
    weights = np.array([float(each.probability) for each in flat])
    mixtures = Mixtures(
        np.arange(n).repeat(counts), weights, np.array(means), np.arange(len(flat)), np.array(covariances)
    )
    rules = Rules(np.zeros(n, np.int64), _periods(flat))
    moments = match_moments(mixtures, mixtures.means[firsts], mixtures.covariances[firsts], rules.periods, budget)
    own = Posteriors(np.ones(n), *moments)
    fitted = fit_set(own, mixtures, np.array([not each for each in flat]), edges, rules, budget)
    changed = (fitted.means != own.means).any(axis=1) | (fitted.covariances != own.covariances).any(axis=(1, 2))
    for track in np.flatnonzero(changed).tolist():
        for hypothesis in associations[track]:
            _pin(hypothesis, fitted.means[track], fitted.covariances[track])


def _periods(hypotheses: Sequence[Any]) -> Floats:
    """Return the state's periods: 2 pi for an axis that is an angle and 0 for others, or NO_PERIODS if none is.

    An axis is an angle if it holds a circular class of angle, or if a sensor reads it directly as one.
    """
    is_angle = np.any([_are_circular(each.prediction.state_vector) for each in hypotheses], axis=0)
    is_straight: dict[tuple[int, int], Flags] = {}  # by a model and one of its axes, for each axis of the state
    for each in {id(each.measurement_prediction): each for each in hypotheses if each}.values():
        covariance, cross = np.asarray(each.prediction.covar, float), each.measurement_prediction.cross_covar
        for row in np.flatnonzero(_are_circular(each.measurement.state_vector)).tolist():
            # A number that is an axis of the state has that axis's covariances with the state.
            apart = np.abs(np.abs(covariance) - np.abs(_numbers(cross[:, row])))
            fits = (apart <= 1e-6 * np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))).all(axis=1)
            key = id(each.measurement.measurement_model), row
            is_straight[key] = is_straight.get(key, True) & fits & (covariance.diagonal() > 0)
    is_angle = np.any([is_angle, *is_straight.values()], axis=0)
    return math.tau * is_angle if is_angle.any() else NO_PERIODS


def _are_circular(vector: Any) -> list[bool]:
    """Whether each entry is an angle that goes round, which an elevation or a latitude does not."""
    return [isinstance(value, Angle) and not isinstance(value, Elevation | Latitude) for value in vector.flat]


def _updated(hypothesis: Any, gains: dict[tuple[int, int], tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
    """Return the mean and covariance that the updater would give, without building a state.

    `gains` caches the Kalman gain and updated covariance for each prediction and measurement prediction.
    """
    prediction, expected = hypothesis.prediction, hypothesis.measurement_prediction
    if not isinstance(prediction, GaussianState):
        raise _refusal(f"a prediction of class {type(prediction).__name__}", "use a Kalman predictor")
    mean, covariance = _numbers(prediction.state_vector), np.asarray(prediction.covar, float)
    if not hypothesis:
        return mean, covariance
    if getattr(expected, "cross_covar", None) is None:
        raise _refusal("a hypothesis whose measurement_prediction has no cross_covar", "use a PDAHypothesiser")
    if (key := (id(prediction), id(expected))) not in gains:
        cross = np.asarray(expected.cross_covar, float)
        gain = np.linalg.solve(np.asarray(expected.covar, float), cross.T).T
        gains[key] = gain, covariance - gain @ cross.T
    gain, covariance = gains[key]
    return mean + gain @ _numbers(hypothesis.measurement.state_vector - expected.state_vector), covariance


def _pin(hypothesis: Any, mean: Floats, covariance: Floats) -> None:
    """Make the hypothesis update to `mean` and `covariance`. Its predictions are copied: Stone Soup caches them."""
    hypothesis.prediction = prediction = copy.copy(hypothesis.prediction)
    # Added as a difference, so that angles keep their classes.
    prediction.state_vector = prediction.state_vector + (mean - _numbers(prediction.state_vector))[:, None]
    prediction.covar = covariance.view(type(prediction.covar))
    if hypothesis:
        hypothesis.measurement_prediction = expected = copy.copy(hypothesis.measurement_prediction)
        expected.cross_covar = np.zeros_like(expected.cross_covar)


def _numbers(vector: Any) -> Floats:
    return np.asarray(vector, float).ravel()


def _refusal(what: str, hint: str) -> InvalidProblemError:
    return InvalidProblemError(f'posterior="set" cannot serve {what}; {hint}, or leave posterior out')
