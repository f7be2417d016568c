"""Small requests for tracks, or with several sensors, that need much memory. Each must announce that beforehand."""

import cbor2
import numpy as np
import orjson
import pytest

import assocd
from assocd.pipeline.routes import SOLVE, TRACKS
from tests.memory import ANY_REQUEST, MIB, trace
from tests.tracking.scenes import lanes, model, with_modes

DETECTION = {"detection_probability": 0.9, "clutter_density": 0.1}
TEN_MODES = [{"velocity_walk": 0.01 * (mode + 1), "duration": 10} for mode in range(10)]


def sensor(size, m, d=1, **more):
    """It measures d numbers of a state of that size, and its m measurements are all in the gate."""
    matrices = {"measurement_matrix": np.eye(d, size, dtype=int), "noise_covariance": np.eye(d, dtype=int)}
    return {"measurements": np.zeros((m, d), int), **matrices, **DETECTION, **more}


def one_track(size, sensors, **more):
    scene = {"means": [[0] * size], "covariances": [np.eye(size, dtype=int)], "sensors": sensors, **more}
    return {"multisensor": scene}, SOLVE


def no_tracks(size):
    """CBOR can give the shape of an empty array."""
    means, covariances = (cbor2.CBORTag(40, [[0, *[size] * axes], cbor2.CBORTag(86, b"")]) for axes in (1, 2))
    return cbor2.dumps({"multisensor": {"means": means, "covariances": covariances, "sensors": []}}), SOLVE


def without_noise(count):
    """Sensors of 100 dimensions that saw nothing, with a number in a list, which must be read leniently."""
    idle = {"measurements": [], "periods": [0] * 100, "detection_probability": 1, "clutter_density": [1]}
    return {"multisensor": {"means": [], "covariances": [], "sensors": [idle] * count}}, SOLVE


def in_a_row(m, d=3, later=0, **fields):
    """A scan that starts m tracks, and `later` scans that are the same empty one."""
    points = np.pad(20 * np.arange(m)[:, None], [(0, 0), (0, d - 1)])
    scans = [{"detections": points, "time": 0}, *[{"detections": [], "time": 1}] * later]
    fields = with_modes(TEN_MODES, region=[[0, 1e5]] * d, initial_count=1e5) | fields
    return {"model": fields, "scans": scans}, TRACKS


def wide_sensor(m, d):
    return one_track(1, [sensor(1, m), sensor(1, m), sensor(1, 0, d)])


GROWING = {
    "a noise for each measurement": one_track(30, [sensor(30, 3_000, measurement_covariances=[[[1]]] * 3_000)]),
    "covariances that double with each sensor": one_track(30, [sensor(30, 1)] * 11),
    "a wide sensor after many hypotheses": wide_sensor(70, 30),
    "many sensors after many hypotheses": one_track(1, [sensor(1, 100)] * 2 + [sensor(1, 0)] * 250),
    "noises that are made up": without_noise(600),
    "large states of no tracks": no_tracks(2_000),
    "births with many modes": in_a_row(2_500),
    "the same tracks after many scans": in_a_row(300, later=150),
    "detections within the resolution": in_a_row(
        1_500, d=1, sensors=[{"noise": 1, "false_alarms": 1, "resolution": 1e5}]
    ),
}


@pytest.mark.parametrize("name", GROWING)
def test_memory_is_announced_before_it_is_held(name):
    traced = trace(*GROWING[name])
    assert isinstance(traced.outcome, bytes)
    assert traced.peak > ANY_REQUEST
    assert traced.excess <= 0


@pytest.mark.parametrize(
    ("document", "route", "pointer"),
    [(*wide_sensor(100, 30), "/multisensor/sensors/2"), (*in_a_row(5_000), "/scans/0")],
    ids=["a wide sensor", "births"],
)
def test_what_would_pass_the_limit_is_refused_before_it_is_held(document, route, pointer):
    traced = trace(document, route, max_table_bytes=16 * MIB)
    assert isinstance(traced.outcome, assocd.TooCostlyError)
    assert traced.outcome.errors[0].pointer == pointer
    assert "ASSOCD_MAX_TABLE_BYTES" in str(traced.outcome)
    assert traced.peak < ANY_REQUEST


def test_angles_take_one_copy_of_the_means():
    sensors = [sensor(50, 100)] * 2
    plain, angles = (trace(*one_track(50, sensors, **more)) for more in ({}, {"state_periods": [7] * 50}))
    assert angles.peak < 2 * plain.peak


def test_a_long_state_is_written_in_parts():
    document, route = in_a_row(1_000, confirm_above=1 - 1e-9)
    traced, tracker = trace(document, route), assocd.Tracker(**document["model"])
    tracker.update(**document["scans"][0])
    assert orjson.loads(traced.outcome)["state"] == tracker.state
    assert traced.peak < 5 * len(tracker.state)


def test_ordinary_scans_announce_nothing():
    fields = model(sensors=[{"noise": 1, "false_alarms": 1, "resolution": 1}])
    traced = trace({"model": fields, "scans": lanes(0)[0]}, TRACKS)
    assert isinstance(traced.outcome, bytes)
    assert not traced.size
