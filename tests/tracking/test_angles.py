"""Sensors of range and bearing, and of bearing alone, against Stone Soup's filters and against the truth."""

import math
from datetime import datetime, timedelta

import numpy as np
import pytest
from stonesoup.models.measurement.nonlinear import Cartesian2DToBearing, CartesianToBearingRange
from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, ConstantVelocity
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.types.angle import Bearing
from stonesoup.types.array import StateVector
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import GaussianState
from stonesoup.updater.kalman import ExtendedKalmanUpdater, UnscentedKalmanUpdater

import assocd
from tests.tracking.scenes import MODES, model, motion, polar, run, state_of

DEGREE = math.radians(1)
RADAR = {"kind": "range_bearing", "noise": [2, DEGREE], "false_alarms": 0, "detection_probability": 0.999}
BEARINGS = {"kind": "bearing", "noise": 0.02, "false_alarms": 0}
INTERLEAVED, EPOCH = [0, 2, 1, 3], datetime(2020, 1, 1)  # Stone Soup's state is x, its velocity, y and its velocity


def wide(*sensors, **changes):
    return model(**{"region": [[-2e5, 2e5]] * 2, "speed": 5, "lifetime": 1e9, "sensors": list(sensors)} | changes)


def path(rng, start, count=40, velocity_walk=0.1):
    (step, noise), states = motion(1, velocity_walk), [np.array(start, float)]
    for _ in range(count - 1):
        states.append(rng.multivariate_normal(step @ states[-1], noise))
    return np.array(states)


def by_stone_soup(first, updater, detections):
    """Filter on from our first track, with one detection for each later unit of time."""
    predictor = KalmanPredictor(CombinedLinearGaussianTransitionModel([ConstantVelocity(0.1**2)] * 2))
    mean, covariance = state_of(first)
    state = GaussianState(mean[INTERLEAVED], covariance[np.ix_(INTERLEAVED, INTERLEAVED)], EPOCH)
    for time, (values, sensor) in enumerate(detections, 1):
        detection = Detection(StateVector(values), EPOCH + timedelta(seconds=time), measurement_model=sensor)
        state = updater.update(SingleHypothesis(predictor.predict(state, detection.timestamp), detection))
        yield np.ravel(state.mean).astype(float)[INTERLEAVED], np.array(state.covar)[np.ix_(INTERLEAVED, INTERLEAVED)]


def placed(origin, heading):
    return {"translation_offset": StateVector(origin), "rotation_offset": StateVector([0, 0, heading])}


def test_a_first_detection_has_the_moments_of_its_arc():
    rng, noise = np.random.default_rng(0), np.array([[100, 1], [1, 0.02]])
    ranges, bearings = rng.multivariate_normal([200, 1 + 0.5], noise, 400_000).T
    arc = np.column_stack([7 + ranges * np.cos(bearings), -3 + ranges * np.sin(bearings)])
    tracker = assocd.Tracker(**wide(RADAR | {"noise": 0}))
    mean, covariance = state_of(tracker.update([[200, 1]], origin=[7, -3], heading=0.5, covariances=[noise]))
    np.testing.assert_allclose(mean[:2], arc.mean(axis=0), atol=1.1)
    ratios = np.linalg.eigvals(np.linalg.solve(np.cov(arc.T), covariance[:2, :2]))
    assert 0.98 < ratios.min() <= ratios.max() < 1.5  # never narrower than the arc


@pytest.mark.parametrize("start", [[800, 500, 3, -4], [-900, 60, 0, -4]], ids=["plain", "across the wrap"])
def test_a_moving_radar_agrees_with_an_unscented_filter(start):
    rng, scans, detections = np.random.default_rng(0), [], []
    for time, state in enumerate(path(rng, start)):
        origin, heading = [2.0 * time, 10], 0.01 * time
        ((distance, bearing),) = rng.normal(polar([state[:2]], origin, heading), RADAR["noise"])
        scans.append({"detections": [[distance, bearing]], "origin": origin, "heading": heading})
        noise = np.diag([DEGREE**2, 4])
        sensor = CartesianToBearingRange(ndim_state=4, mapping=(0, 2), noise_covar=noise, **placed(origin, heading))
        detections.append(([Bearing(bearing), distance], sensor))
    results = run(scans, **wide(RADAR))
    expected = by_stone_soup(results[0], UnscentedKalmanUpdater(), detections[1:])
    for tracks, (mean, covariance) in zip(results[1:], expected, strict=True):
        found, spread = state_of(tracks)
        assert (found - mean) @ np.linalg.solve(covariance, found - mean) < 0.5**2
        # One ellipse lies along the detection's bearing, and the other along the track's.
        np.testing.assert_allclose(
            np.linalg.eigvalsh(spread[:2, :2]), np.linalg.eigvalsh(covariance[:2, :2]), rtol=0.15
        )


def test_bearings_agree_with_an_extended_filter_across_the_wrap():
    rng, truth = np.random.default_rng(1), path(np.random.default_rng(0), [-900, 60, 0, -4])
    scans, detections = [{"detections": [truth[0, :2]]}], []
    for time, state in enumerate(truth[1:]):
        origin, heading = ([0, 0], 0) if time % 2 else ([-800, -500], 2)
        bearing = rng.normal(polar([state[:2]], origin, heading)[0, 1], 0.02)
        scans.append({"detections": [bearing + math.tau * (time % 3 - 1) * (abs(bearing) < 3)], "sensor": 1})
        scans[-1] |= {"origin": origin, "heading": heading}
        sensor = Cartesian2DToBearing(ndim_state=4, mapping=(0, 2), noise_covar=[[0.02**2]], **placed(origin, heading))
        detections.append(([Bearing(bearing)], sensor))
    results = run(scans, **wide({"noise": 5, "false_alarms": 0, "detection_probability": 1}, BEARINGS))
    expected = by_stone_soup(results[0], ExtendedKalmanUpdater(), detections)
    for tracks, (mean, covariance) in zip(results[1:], expected, strict=True):
        assert tracks.matches.tolist() == [0]
        np.testing.assert_allclose(state_of(tracks)[0], mean, atol=0.01)  # its slopes are numerical
        np.testing.assert_allclose(tracks.covariances[0], covariance, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    "start",
    [[-60, 0.5, 3, 0], [100, 0, 0, 2], [-3_000, 0, 2, 0], [6e4, 8e4, 0, 0]],
    ids=["past it", "near", "wrap", "far"],
)
def test_a_radars_errors_agree_with_its_covariances(start):
    squares = []
    for rng in map(np.random.default_rng, range(25)):
        truth = path(rng, np.add(start, [0, 0, *rng.normal(0, 5 * (start[0] != -60), 2)]))
        found = rng.normal(polar(truth[:, :2]), RADAR["noise"])  # beside the sensor, some ranges are negative
        results = run([{"detections": [each]} for each in found], **wide(RADAR))
        assert {tuple(tracks.ids) for tracks in results} == {(1,)}
        for (mean, covariance), state in zip(map(state_of, results), truth):
            squares.append((mean - state) @ np.linalg.solve(covariance, mean - state))
    assert 0.75 < np.mean(squares) / 4 < 1.3


def test_a_target_may_pass_right_through_the_sensors():
    scans = []
    for time, (distance, bearing) in enumerate(polar([[x, 0] for x in range(-30, 31, 3)])):
        scans += [
            {"detections": [[distance, bearing]], "time": time},
            {"detections": [bearing], "time": time, "sensor": 1},
        ]
    results = run(scans, **wide(RADAR, BEARINGS))
    assert {tuple(tracks.ids) for tracks in results} == {(1,)}
    np.testing.assert_allclose(state_of(results[-1])[0], [30, 0, 3, 0], atol=0.1)


@pytest.mark.parametrize("changes", [{}, {"velocity_walk": None, "modes": MODES}], ids=["one mode", "two"])
def test_turning_the_scene_and_the_sensors_turns_the_tracks(changes):
    rng, angle = np.random.default_rng(0), 2.5
    truth = np.stack([path(rng, [-200, y, 0, -y / 10], 20)[:, :2] for y in (-20, 25)], axis=1)
    origins, turn = (
        np.array([[0, 0], [-150, 100]]),
        np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]),
    )
    scans = []
    for time, places in enumerate(truth):
        found = rng.normal(polar(places), RADAR["noise"]), rng.normal(polar(places, origins[1])[:, 1], 0.02)
        scans += [{"detections": found[k], "time": time, "sensor": k, "origin": origins[k]} for k in (0, 1)]
    fields = wide(
        RADAR | {"max_range": 1_000, "false_alarms": 0.1}, BEARINGS | {"false_alarms": 1}, region=[[-500, 500]] * 2
    )
    plain = run(scans, **fields | changes)[-1]
    turned = run([scan | {"origin": scan["origin"] @ turn, "heading": angle} for scan in scans], **fields | changes)[-1]
    assert plain.ids.tolist() == turned.ids.tolist() == [1, 2]
    np.testing.assert_allclose(turned.positions, plain.positions @ turn, atol=1e-6)


def test_bearings_start_no_track_and_leave_the_first_position_as_likely():
    fields = model(sensors=[{"noise": 1, "false_alarms": 1}, BEARINGS], confirm_above=0)
    results = run([{"detections": [0.2, 1], "sensor": 1, "time": 0}, {"detections": [[50, 10]], "time": 0}], **fields)
    assert results[0].ids.size == 0
    np.testing.assert_allclose(results[1].existence_probabilities, [0.9 / 1.9])


def test_a_bearing_does_not_reach_a_track_beyond_its_range():
    fields = model(sensors=[{"noise": 1, "false_alarms": 0}, BEARINGS | {"max_range": 50}])
    scans = [{"detections": [[30, -10], [80, 10]]}, {"detections": polar([[30, -10], [80, 10]])[:, 1], "sensor": 1}]
    assert run(scans, **fields)[-1].matches.tolist() == [0, -1]


def test_a_radars_false_alarms_are_uniform_in_range_and_bearing():
    radar = RADAR | {
        "false_alarms": 5,
        "min_range": 100,
        "max_range": 900,
        "field_of_view": 2,
        "detection_probability": 0.8,
    }
    tracker = assocd.Tracker(**wide(radar, region=[[-1_000, 1_000]] * 2, initial_count=3, confirm_above=0))
    ranges, births = np.array([150, 800]), 0.8 * 3 / 2_000**2
    tracks = tracker.update(np.column_stack([ranges, [0.5, -0.9]]))
    np.testing.assert_allclose(tracks.existence_probabilities, births / (births + 5 / (800 * 2) / ranges))


@pytest.mark.parametrize(
    ("sensor", "scan", "words"),
    [
        (RADAR, {"detections": [[100, 45], [200, 170]]}, "bearings seem to be in degrees: one is 170"),
        (RADAR, {"detections": [[0.5, 2_500]]}, "bearings seem to be lengths"),
        (RADAR | {"noise": [2, 0.3]}, {"detections": [[100, 1]]}, r"noise seems to be in degrees: it is 0\.3"),
        (RADAR, {"detections": [[100, 1]], "covariances": [np.diag([25, 1])]}, "noise seems to be in degrees"),
        (RADAR, {"detections": [[100, 1]], "heading": 90}, "a heading seems to be in degrees"),
        (BEARINGS, {"detections": [1]}, "no track can start"),
    ],
)
def test_usual_mistakes_bring_a_warning(sensor, scan, words):
    with pytest.warns(UserWarning, match=words):
        assocd.Tracker(**wide(sensor)).update(**scan)
