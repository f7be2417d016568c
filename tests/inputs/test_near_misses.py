"""Rounded probabilities, bare periods and scenes without tracks, in process and through the client."""

import numpy as np
import pytest

import assocd
from assocd.client import Client
from assocd.wire.documents import encode_result

PAST = [(1 + 2**-52, 1), (np.nextafter(np.float32(1), np.float32(2)), 1), (1 - 0.9 - 0.1, 0)]
SENSOR = {"measurements": [[1]], "detection_probability": 0.5, "clutter_density": 0.1}
TRACK = {"means": [[359]], "covariances": [[[3]]]}


@pytest.fixture(params=["library", "client"])
def client(request, server):
    with Client(server.url) as connected:
        yield connected if request.param == "client" else None


@pytest.fixture
def solve(client):
    return (client or assocd).solve


def gaussian(**fields):
    return assocd.Gaussian(**TRACK | SENSOR | {"periods": [360]} | fields)


def multisensor(sensor=(), **fields):
    model = {"measurement_matrix": [[1]], "noise_covariance": [[1]], "periods": [360]}
    return assocd.Multisensor(**TRACK | fields, sensors=[SENSOR | model | dict(sensor)])


@pytest.mark.parametrize(("given", "meant"), PAST)
@pytest.mark.parametrize(
    "scene",
    [
        lambda p: gaussian(existence_probabilities=[p]),
        lambda p: gaussian(detection_probability=p),
        lambda p: gaussian(detection_probability=None, detection_probabilities=[p]),
        lambda p: gaussian(
            means=[[0], [2]], covariances=[1, 2], component_tracks=[0, 0], component_weights=[p, 1 - round(p)]
        ),
        lambda p: multisensor(existence_probabilities=[p]),
        lambda p: multisensor({"detection_probability": p}),
    ],
)
def test_a_probability_just_past_an_end_is_that_end(solve, scene, given, meant):
    assert encode_result(solve(scene(given))) == encode_result(solve(scene(meant)))
    with pytest.raises(assocd.InvalidProblemError):
        solve(scene(1.0001 if meant else -0.0001))


def test_only_an_end_that_is_allowed_takes_what_is_just_past_it(solve):
    assert solve(gaussian(gate_probability=1 + 2**-52, measurements=[[30]])).edges.probabilities.size == 1
    with pytest.raises(assocd.InvalidProblemError, match="above 0"):
        solve(gaussian(gate_probability=-1e-17))
    with pytest.raises(assocd.InvalidProblemError, match="below 1"):
        solve([[1]], method="lmipda", lmipda_detection_probability=1 + 2**-52)


def test_the_tracker_takes_rounded_probabilities(client):
    def track(one, zero):
        sensor = assocd.SensorModel(noise=1, false_alarms=1, detection_probability=one)
        model = {"region": [[0, 100]], "speed": 1, "velocity_walk": 0.1, "lifetime": 100, "confirm_above": zero}
        tracker = assocd.Tracker(**model, sensors=[sensor], client=client)
        return [tracker.update([[10], [50]], time, scores=[one, 0.5]).positions.tolist() for time in range(3)]

    assert track(1 + 2**-52, -1e-17) == track(1, 0) != [[], [], []]


def test_the_callers_array_is_not_changed():
    given = np.array([1 + 2**-52])
    assocd.solve(gaussian(existence_probabilities=given))
    assert given[0] > 1


@pytest.mark.parametrize("period", [360, np.float32(360), np.array(360.0)])
def test_a_bare_period_in_one_dimension(solve, period):
    weight = 0.5 * np.exp(-(2**2) / 8) / np.sqrt(8 * np.pi) / 0.1  # 2 degrees apart, with a variance of 4
    for scene in (
        gaussian(periods=period, covariances=[[[4]]]),
        gaussian(periods=period, means=359, covariances=4, measurements=1),
        multisensor({"periods": period}),
        multisensor({"periods": None}, state_periods=period),
    ):
        assert solve(scene).miss_probabilities == pytest.approx([0.50005 / (0.50005 + weight)])
    with pytest.raises(assocd.InvalidProblemError, match="one entry for each axis"):
        solve(gaussian(periods=period, means=[[0, 0]], covariances=[np.eye(2)], measurements=[[1, 1]]))


@pytest.mark.parametrize("sensors", [1, 2])
@pytest.mark.parametrize(
    ("sensor", "fields", "size"),
    [
        ({"measurement_matrix": np.eye(2, 4)}, {}, 4),
        ({"measurement_matrix": np.eye(2, 4), "measurements": []}, {"posterior": "set", "fusion": "sequential"}, 4),
        ({"measurement_matrix": [1, 1]}, {}, 1),
        ({"transition_matrix": np.eye(3)}, {}, 3),
        ({"process_noise": np.eye(3)}, {}, 3),
        ({}, {"covariances": np.empty((0, 5, 5))}, 5),
        ({}, {"state_periods": [0, 0, 360]}, 3),
        ({}, {}, 0),
    ],
)
def test_posteriors_of_no_tracks_have_the_size_of_the_state(solve, sensors, sensor, fields, size):
    sensor = SENSOR | {"measurements": [[1, 2]], "noise_covariance": np.eye(2)} | sensor
    result = solve(assocd.Multisensor(**{"means": [], "covariances": [], "sensors": [sensor] * sensors} | fields))
    assert (result.posterior_means.shape, result.posterior_covariances.shape) == ((0, size), (0, size, size))
