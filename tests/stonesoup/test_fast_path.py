"""The fast path against the slow one, and against Stone Soup's own exact associators."""

import copy
import logging
import pickle
from datetime import datetime, timedelta

import numpy as np
import pytest
from stonesoup.dataassociator.probability import JPDA, JPDAwithEHM2
from stonesoup.dataassociator.tree import DetectionKDTreeMixIn
from stonesoup.gater.distance import DistanceGater
from stonesoup.hypothesiser.probability import PDAHypothesiser
from stonesoup.measures import Mahalanobis
from stonesoup.models.control.linear import LinearControlModel
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.measurement.nonlinear import CartesianToBearingRange, CartesianToElevationBearingRange
from stonesoup.models.transition import linear
from stonesoup.models.transition.nonlinear import ConstantTurn
from stonesoup.predictor import kalman as predictors
from stonesoup.predictor.particle import ParticlePredictor
from stonesoup.types.angle import Angle, Bearing, Elevation
from stonesoup.types.array import StateVectors
from stonesoup.types.detection import Clutter, Detection, GaussianDetection, TrueDetection
from stonesoup.types.numeric import Probability
from stonesoup.types.state import GaussianState, ParticleState, SqrtGaussianState, State, TaggedWeightedGaussianState
from stonesoup.types.track import Track
from stonesoup.updater import kalman as updaters
from stonesoup.updater.particle import ParticleUpdater

import assocd
from assocd.stonesoup import AssocdJPDA, _gating

THEN, NOW = datetime(2026, 1, 1), datetime(2026, 1, 1, 0, 0, 1)
MOTION = linear.CombinedLinearGaussianTransitionModel([linear.ConstantVelocity(0.1)] * 2)
PLANE = LinearGaussian(4, (0, 2), np.array([[1, 0.3], [0.3, 0.5]]))
LINE = LinearGaussian(4, (2,), np.eye(1))
# Due east of the targets, so that their bearings lie on both sides of pi.
RADAR = CartesianToBearingRange(4, (0, 2), np.diag([1e-4, 1]), translation_offset=np.array([[100.0], [0]]))


class SlowJPDA(AssocdJPDA):
    def generate_hypotheses(self, *args, **kwargs):
        return super().generate_hypotheses(*args, **kwargs)


def pda(predictor=None, updater=None, density=0.02, **settings):
    predictor, updater = predictor or predictors.KalmanPredictor(MOTION), updater or updaters.KalmanUpdater(PLANE)
    return PDAHypothesiser(predictor, updater, density, **settings)


def scene(sensors=(PLANE,), times=(NOW,), size=4, seed=0):
    """Tracks of two ages that contend for some of the detections."""
    rng = np.random.default_rng(seed)
    places = rng.normal(size=(size, 4)) * [3, 0.3, 3, 0.3]
    tracks = [
        Track([GaussianState(place, np.diag(rng.uniform(0.3, 1, 4)), THEN - timedelta(seconds=index % 2))])
        for index, place in enumerate(places)
    ]
    detections = []
    for index, place in enumerate([*places, *places[:2], places[0] + 30]):
        sensor, time = sensors[index % len(sensors)], times[index % len(times)]
        detections.append(Detection((sensor or PLANE).function(State(place + rng.normal(size=4))), time, sensor))
    return tracks, detections


def assert_same_state(found, expected):
    assert type(found) is type(expected)
    for name in type(expected).properties if expected is not None else ():
        mine, theirs = getattr(found, name), getattr(expected, name)
        if isinstance(theirs, np.ndarray):
            assert list(map(type, mine.flat)) == list(map(type, theirs.flat))
            np.testing.assert_array_equal(np.asarray(mine, float), np.asarray(theirs, float))
        else:
            assert mine == theirs


def assert_same(found, expected):
    assert found.keys() == expected.keys()
    for track, hypotheses in expected.items():
        theirs = {each.measurement or None: each for each in hypotheses}
        assert len(found[track]) == len(theirs)
        assert not found[track][0]
        for mine in found[track]:
            other = theirs.pop(mine.measurement or None)
            assert type(mine) is type(other)
            assert mine.measurement.timestamp == other.measurement.timestamp
            assert float(mine.probability) == pytest.approx(float(other.probability), rel=0, abs=1e-9)
            assert_same_state(mine.prediction, other.prediction)
            assert_same_state(mine.measurement_prediction, other.measurement_prediction)


def check(hypothesiser, tracks, detections, peer=JPDAwithEHM2, **kwargs):
    """Returns the fast path's answer."""
    fast, slow = AssocdJPDA(hypothesiser), SlowJPDA(hypothesiser)
    found, expected = (each.associate(set(tracks), set(detections), NOW, **kwargs) for each in (fast, slow))
    assert fast.last_slow_reason is None
    assert slow.last_slow_reason == "SlowJPDA has its own generate_hypotheses"
    assert_same(found, expected)
    assert_same(found, peer(hypothesiser).associate(set(tracks), set(detections), NOW, **kwargs))
    orders = [[[each.measurement or None for each in row] for row in one.values()] for one in (found, expected)]
    assert orders[0] == orders[1]
    assert fast.last_result.log_partition == pytest.approx(slow.last_result.log_partition, abs=1e-9)
    return found


def pair_count(associations):
    return sum(len(each) - 1 for each in associations.values())


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"density": None},
        {"density": Probability(1e-3), "prob_detect": 0.99, "prob_gate": 0.6},
        {"prob_detect": 1, "normalise": False},
        {"prob_gate": 1},
        {"include_all": True},
    ],
    ids=str,
)
def test_settings_with_mixed_sensors_and_times(settings, seed):
    tracks, detections = scene((None, RADAR, LINE), (NOW, NOW - timedelta(seconds=0.4)), seed=seed)
    found = check(pda(updater=updaters.ExtendedKalmanUpdater(PLANE), **settings), tracks, detections)
    everything = settings.get("include_all") or settings.get("prob_gate") == 1
    assert pair_count(found) == 28 if everything else 0 < pair_count(found) < 28


def test_plain_jpda_agrees():
    check(pda(), *scene(size=3), peer=JPDA)


@pytest.mark.parametrize(
    ("predictor", "updater"),
    [("Extended", "Extended"), ("Unscented", "Unscented"), ("", "Iterated")],
)
def test_filters_with_bearings_across_pi(predictor, updater):
    tracks, detections = scene([RADAR], size=6)
    predictor = getattr(predictors, f"{predictor}KalmanPredictor")(MOTION)
    found = check(pda(predictor, getattr(updaters, f"{updater}KalmanUpdater")(), 0.5), tracks, detections)
    pairs = [(each.measurement, each.measurement_prediction) for row in found.values() for each in row if each]
    assert any(abs(float(one.state_vector[0]) - float(other.state_vector[0])) > 6 for one, other in pairs)


def test_cubature_filter():
    hypothesiser = pda(predictors.CubatureKalmanPredictor(MOTION), updaters.CubatureKalmanUpdater())
    assert pair_count(check(hypothesiser, *scene()))


def test_square_root_filter():
    tracks, detections = scene()
    tracks = [Track([SqrtGaussianState(each.mean, np.sqrt(each.covar), each.timestamp)]) for each in tracks]
    assert pair_count(
        check(pda(predictors.SqrtKalmanPredictor(MOTION), updaters.SqrtKalmanUpdater()), tracks, detections)
    )


@pytest.mark.parametrize("kind", [float, Angle, Bearing, Elevation])
@pytest.mark.parametrize("sensor", [RADAR, LinearGaussian(4, (0, 2), np.eye(2) / 9)], ids=["radar", "linear"])
def test_the_class_of_angle_decides_how_a_difference_wraps(kind, sensor):
    tracks, detections = scene([sensor], size=6)
    for each in detections[1:]:
        each.state_vector = State([kind(float(each.state_vector[0])), each.state_vector[1]]).state_vector
    assert pair_count(check(pda(updater=updaters.ExtendedKalmanUpdater()), tracks, detections))


def test_three_dimensions_and_a_nonlinear_motion():
    sensor = CartesianToElevationBearingRange(5, (0, 2, 1), np.diag([0.01, 0.01, 1]))
    states = [GaussianState([-20, 1, y, 0, 0.1], np.eye(5) / 4, THEN) for y in (-1, 0, 1)]
    detections = [Detection(sensor.function(state), NOW, sensor) for state in states]
    predictor = predictors.UnscentedKalmanPredictor(ConstantTurn(np.array([0.1, 0.1]), 0.01))
    hypothesiser = pda(predictor, updaters.UnscentedKalmanUpdater(), None)
    assert pair_count(check(hypothesiser, [Track([state]) for state in states], detections)) == 9


class Dragged(linear.ConstantVelocity):
    """Its matrix depends on the track."""

    def matrix(self, time_interval, prior=None, **kwargs):
        return super().matrix(time_interval) * (1 if prior is None else 1 + abs(prior.state_vector[1]))


@pytest.mark.parametrize(
    "parts",
    [
        [linear.KnownTurnRate(np.array([0.1, 0.1]), 0.2)],
        [linear.Singer(0.1, 0.5), linear.RandomWalk(1)],
        [linear.OrnsteinUhlenbeck(0.1, 0.5), linear.LinearGaussianTimeInvariantTransitionModel(np.eye(2), np.eye(2))],
        [linear.ConstantVelocity(0.1), Dragged(0.1)],
    ],
    ids=["turn", "Singer", "decay", "the user's"],
)
def test_motion_models(parts):
    model = linear.CombinedLinearGaussianTransitionModel(parts)
    found = check(pda(predictors.KalmanPredictor(model)), *scene())
    assert len(pickle.loads(pickle.dumps(found))) == 4


def test_a_model_changed_between_scans_is_followed():
    motion = copy.deepcopy(MOTION)
    hypothesiser = pda(predictors.KalmanPredictor(motion))
    check(hypothesiser, *scene())
    motion.model_list[0].noise_diff_coeff = 3
    check(hypothesiser, *scene())


def test_keywords_reach_the_predictor_and_the_updater():
    predictor = predictors.KalmanPredictor(MOTION, LinearControlModel(np.eye(4), control_noise=np.eye(4) / 10))
    scan = pda(predictor), *scene()
    answers = [
        check(*scan, **each) for each in ({}, {"control_input": State([1, 0, 1, 0])}, {"measurement_noise": False})
    ]
    assert len({float(answer[scan[1][0]][0].probability) for answer in answers}) == 3


def test_kinds_of_detection_and_of_state():
    tracks, detections = scene()
    tracks[0] = Track([TaggedWeightedGaussianState(tracks[0].mean, tracks[0].covar, THEN, 0.5, "tag")])
    vectors = [each.state_vector for each in detections]
    detections = [
        TrueDetection(vectors[0], None, NOW),
        Clutter(vectors[1].astype(np.float32), NOW, copy.copy(PLANE)),
        GaussianDetection(vectors[2], 100 * np.eye(2), NOW),
        Detection(vectors[3].astype(int), NOW),
        *(Detection(vectors[4], NOW) for _ in range(2)),
    ]
    assert pair_count(check(pda(), tracks, detections)) >= 6


def test_a_gate_through_a_pseudo_inverse():
    """Stone Soup's gate ignores an axis whose variance is under 1e-15 of the largest."""
    still = linear.LinearGaussianTimeInvariantTransitionModel(np.eye(2), np.zeros((2, 2)))
    sensor = LinearGaussian(2, (0, 1), np.diag([1e-12, 1e6]))
    hypothesiser = pda(predictors.KalmanPredictor(still), updaters.KalmanUpdater(sensor))
    tracks = [Track([GaussianState([0, 0], sensor.covar(), THEN)])]
    assert pair_count(check(hypothesiser, tracks, [Detection([6e-6, 0], NOW), Detection([0, 6e3], NOW)])) == 1


def test_gating_in_blocks(monkeypatch):
    monkeypatch.setattr(_gating, "_BLOCK", 20)
    check(pda(), *scene(size=7))


@pytest.mark.parametrize(("track_count", "detection_count"), [(0, 0), (0, 2), (2, 0)])
def test_empty_scans(track_count, detection_count):
    tracks, detections = scene()
    check(pda(density=None), tracks[:track_count], detections[:detection_count], peer=JPDA)


class Doubting(PDAHypothesiser):
    def hypothesise(self, track, detections, timestamp, **kwargs):
        return super().hypothesise(track, [each for each in detections if each.state_vector[0] > 0], timestamp)


class Inflating(updaters.KalmanUpdater):
    def _innovation_covariance(self, *args, **kwargs):
        return 2 * super()._innovation_covariance(*args, **kwargs)


def patched():
    hypothesiser = pda()
    hypothesiser.hypothesise = pda(density=1).hypothesise
    return hypothesiser


@pytest.mark.parametrize(
    ("hypothesiser", "reason"),
    [
        (Doubting(pda().predictor, pda().updater, 0.02), "the hypothesiser is of class Doubting"),
        (DistanceGater(pda(), Mahalanobis(), 2), "the hypothesiser is of class DistanceGater"),
        (pda(updater=Inflating(PLANE)), "the updater is of class Inflating"),
        (patched(), "the hypothesiser's hypothesise has been replaced"),
    ],
)
def test_other_components_take_the_slow_path(hypothesiser, reason, caplog):
    scan, associator = (*scene(), NOW), AssocdJPDA(hypothesiser)
    with caplog.at_level(logging.INFO, "assocd"):
        for _ in range(2):
            assert_same(associator.associate(*scan), JPDAwithEHM2(hypothesiser).associate(*scan))
    assert associator.last_slow_reason.startswith(reason)
    assert caplog.text.count(reason) == 1
    associator.hypothesiser = pda()
    associator.associate(*scan)
    assert associator.last_slow_reason is None


def test_a_patched_class_takes_the_slow_path(monkeypatch):
    plain = PDAHypothesiser.hypothesise
    monkeypatch.setattr(PDAHypothesiser, "hypothesise", lambda self, track, _, time: plain(self, track, [], time))
    associator = AssocdJPDA(pda())
    assert pair_count(associator.associate(*scene(), NOW)) == 0
    assert associator.last_slow_reason == "PDAHypothesiser.hypothesise has been replaced"


def test_particles_take_the_slow_path():
    points = StateVectors(np.random.default_rng(0).normal(size=(4, 50)))
    tracks = [Track([ParticleState(points, THEN, log_weight=np.full(50, -np.log(50)))])]
    hypothesiser = pda(ParticlePredictor(MOTION), ParticleUpdater(PLANE))
    scan, associator = (tracks, [Detection([0, 0], NOW)], NOW), AssocdJPDA(hypothesiser)
    found, expected = (each.associate(*scan)[tracks[0]] for each in (associator, JPDA(hypothesiser)))
    assert "ParticlePredictor" in associator.last_slow_reason
    assert float(found[1].probability) == pytest.approx(float(expected[1].probability))


def test_a_tree_mixed_in_is_used():
    class Nearest(DetectionKDTreeMixIn, AssocdJPDA):
        pass

    hypothesiser, (tracks, detections) = pda(include_all=True), scene()
    associator = Nearest(
        hypothesiser=hypothesiser,
        predictor=hypothesiser.predictor,
        updater=hypothesiser.updater,
        number_of_neighbours=2,
    )
    assert pair_count(associator.associate(set(tracks), set(detections), NOW)) == 2 * len(tracks)


def test_a_nan_detection_is_left_to_stone_soup_and_an_iterator_of_tracks_survives():
    tracks, detections = scene()
    associator = AssocdJPDA(pda())
    found = associator.associate(iter(tracks), [*detections, Detection([np.nan, 0], NOW)], NOW)
    assert "not finite" in associator.last_slow_reason
    assert_same(found, JPDAwithEHM2(associator.hypothesiser).associate(tracks, detections, NOW))


def test_a_singular_covariance_is_left_to_stone_soup():
    tracks, detections = scene([LinearGaussian(4, (0, None), np.diag([1.0, 0]))])
    associator = AssocdJPDA(pda())
    found = associator.associate(tracks, detections, NOW)
    assert "positive definite" in associator.last_slow_reason
    assert_same(found, JPDAwithEHM2(associator.hypothesiser).associate(tracks, detections, NOW))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # Stone Soup's, on the way
@pytest.mark.parametrize("settings", [{"density": 0}, {"density": None, "prob_gate": 1}], ids=str)
def test_infinite_weights_are_refused(settings):
    with pytest.raises(assocd.InvalidProblemError, match="NaN or infinite"):
        AssocdJPDA(pda(**settings)).associate(*scene(), NOW)
