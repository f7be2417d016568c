"""`AssocdJPDA(posterior="set")` on states with angles."""

import math

import numpy as np
import pytest
from stonesoup.gater.distance import DistanceGater
from stonesoup.hypothesiser.probability import PDAHypothesiser
from stonesoup.measures import Mahalanobis
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.base import CombinedGaussianTransitionModel
from stonesoup.models.transition.linear import RandomWalk
from stonesoup.predictor.kalman import ExtendedKalmanPredictor
from stonesoup.types.angle import Bearing
from stonesoup.types.array import StateVector, StateVectors
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState
from stonesoup.types.track import Track
from stonesoup.updater import kalman

import assocd
from assocd.stonesoup import AssocdJPDA
from tests.inputs.test_angles import short_way
from tests.stonesoup.test_associator import NOW
from tests.stonesoup.test_set_fit import LATER

pytestmark = [
    pytest.mark.parametrize("kind", [Bearing, float]),
    pytest.mark.parametrize("path", ["fast", "slow"]),
    pytest.mark.parametrize("updater", ["", "Extended", "Unscented"]),
]


class Compass(LinearGaussian):
    """Reads the whole state, and its last axis as a bearing."""

    def function(self, state, noise=False, **kwargs):
        *rest, headings = np.asarray(state.state_vector, float)
        return StateVectors([*rest, [Bearing(each) for each in headings]])


class Still(CombinedGaussianTransitionModel):
    """A linear model's matrix would turn a state's angles into plain numbers."""

    def function(self, state, noise=False, **kwargs):
        return state.state_vector.copy()


def one_scan(means, covariances, points, noise, kind, path, updater):
    """The Gaussian that all of each track's hypotheses update to. Stone Soup's tracker fails on `Bearing` states."""
    size = len(noise)
    model = Compass(ndim_state=size, mapping=tuple(range(size)), noise_covar=noise)
    updater = getattr(kalman, f"{updater}KalmanUpdater")(model)
    predictor = ExtendedKalmanPredictor(Still([RandomWalk(0)] * size))
    hypothesiser = PDAHypothesiser(predictor, updater, 0.01, prob_detect=0.9, prob_gate=0.9999)
    if path == "slow":
        hypothesiser = DistanceGater(hypothesiser, Mahalanobis(), 1000)
    tracks = [
        Track([GaussianState(StateVector([*mean[:-1], kind(mean[-1])]), covariance, NOW)])
        for mean, covariance in zip(means, covariances)
    ]
    detections = {Detection(StateVector([*point[:-1], Bearing(point[-1])]), LATER, model) for point in points}
    associator = AssocdJPDA(hypothesiser, posterior="set")
    associations = associator.associate(tracks, detections, LATER)
    assert (associator.last_slow_reason is None) == (path == "fast")
    means, covariances = [], []
    for track in tracks:
        states = [updater.update(each) if each else each.prediction for each in associations[track]]
        assert {type(state.mean[-1, 0]) is Bearing for state in states} == {kind is Bearing}
        means.append(np.array(states[0].mean, float).ravel())
        covariances.append(np.array(states[0].covar, float))
        for state in states:
            np.testing.assert_allclose(np.array(state.mean, float).ravel(), means[-1], atol=1e-9)
            np.testing.assert_allclose(np.array(state.covar, float), covariances[-1], atol=1e-9)
    return np.array(means), np.array(covariances)


def test_the_set_fit_across_the_cut(kind, path, updater):
    means, _ = one_scan([[3.1], [-3.1]], [np.eye(1)] * 2, [[2], [-2]], 0.01 * np.eye(1), kind, path, updater)
    assert means.ravel() == pytest.approx([2.017, -2.017], abs=5e-4)


def test_a_scene_at_any_angle_gets_the_fit_of_multisensor_near_0(kind, path, updater):
    rng, noise = np.random.default_rng(0), 0.01 * np.eye(2)
    for angle in (0, math.pi, 3, -2.9, 1):
        means, points = 0.1 * rng.normal(size=(3, 2)), 0.4 * rng.normal(size=(3, 2))
        covariances = [np.array([[0.3, 0.1], [0.1, 0.2]]) * scale for scale in rng.uniform(0.5, 1, 3)]
        sensor = {"measurements": points, "measurement_matrix": np.eye(2), "noise_covariance": noise}
        sensor |= {"detection_probability": 0.9, "clutter_density": 0.01}
        expected = assocd.solve(assocd.Multisensor(means, covariances, [sensor], posterior="set"))
        means, points = (np.column_stack([x[:, 0], short_way(x[:, 1] + angle, math.tau)]) for x in (means, points))
        found, spreads = one_scan(means, covariances, points, noise, kind, path, updater)
        positions, headings = (found - expected.posterior_means).T
        np.testing.assert_allclose([positions, short_way(headings - angle, math.tau)], 0, atol=1e-7)
        np.testing.assert_allclose(spreads, expected.posterior_covariances, atol=1e-7)
        assert kind is Bearing or np.abs(found - means)[:, 1].max() <= math.pi
