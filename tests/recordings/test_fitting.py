import json

import numpy as np
import pytest

import assocd
from assocd.client import Client
from assocd.solvers.fitting import search
from tests.recordings.scenes import count_tracks, score, wanderers
from tests.tracking.scenes import CAMERA, polar, walkers

STILL = {"speed": 0, "walk": 0}


def changed(scans, change):
    return [scan | {"detections": change(scan["detections"])} for scan in scans]


@pytest.mark.parametrize("seed", range(3))
def test_the_values_that_made_a_scene_are_found(seed):
    scans, labels = wanderers(seed, targets=8, side=600, noise=1.5, walk=0.2, pd=0.8, false_alarms=6)
    fitted = assocd.fit_model(scans)
    (sensor,) = fitted["sensors"]
    assert sensor["noise"] == pytest.approx(1.5, rel=0.15)
    assert sensor["detection_probability"] == pytest.approx(0.8, abs=0.07)
    assert sensor["false_alarms"] == pytest.approx(6, rel=0.4)
    assert fitted["velocity_walk"] == pytest.approx(0.2, rel=0.35)
    assert fitted["initial_count"] == pytest.approx(8, abs=2)
    assert score(assocd.track(scans, **fitted), labels) > 0.95


@pytest.mark.parametrize(
    ("scene", "change"),
    [
        pytest.param(STILL | {"false_alarms": 0}, np.array, id="still"),
        pytest.param(STILL | {"noise": 0, "false_alarms": 0, "pd": 1}, np.array, id="still and exact"),
        pytest.param(STILL | {"noise": 0}, np.array, id="still and exact, in clutter"),
        pytest.param(STILL | {"noise": 0.2, "false_alarms": 0}, np.round, id="whole pixels"),
        pytest.param(STILL | {"targets": 1, "false_alarms": 0}, np.array, id="one still target"),
        pytest.param({"walk": 0, "noise": 0, "false_alarms": 0}, np.array, id="exact lines"),
        pytest.param({"targets": 1, "false_alarms": 10, "speed": 0.3, "walk": 0.02}, np.array, id="one in clutter"),
        pytest.param({"speed": 20, "side": 2_000}, np.array, id="fast"),
        pytest.param({"d": 1, "targets": 2, "side": 1_000, "false_alarms": 0.5}, np.array, id="one axis"),
        pytest.param({"d": 3}, lambda points: points * [1, 1, 0] + 7e8, id="a constant axis"),
        pytest.param({"d": 3}, lambda points: points * [1, 1, 20], id="a coarse axis"),
        pytest.param({}, lambda points: points * [1e6, 1e-6], id="two units"),
        pytest.param({"count": 4, "targets": 3, "false_alarms": 0, "pd": 1}, np.array, id="four scans"),
    ],
)
def test_odd_scenes_get_a_sound_model(scene, change):
    scans, labels = wanderers(1, **scene)
    scans = changed(scans, change)
    results = assocd.track(scans, **assocd.fit_model(scans))
    assert count_tracks(results) == scene.get("targets", 5)
    assert score(results, labels) > 0.95


def test_one_wild_point_and_one_wild_time_change_little():
    scans, labels = wanderers(2)
    clean = assocd.fit_model(scans)
    scans[7]["detections"], labels[7] = np.vstack([scans[7]["detections"], [1e9, -1e9]]), np.r_[labels[7], -1]
    fitted = assocd.fit_model([*scans, {"detections": [[50, 50]], "time": 1e9}])
    assert fitted["region"] == clean["region"]
    assert fitted["sensors"][0] == pytest.approx(clean["sensors"][0], rel=0.1)
    assert score(assocd.track(scans, **fitted), labels) > 0.95


def test_false_alarms_in_one_corner_are_not_taken_for_targets():
    scans, labels = wanderers(3, side=400, false_alarms=0)
    rng = np.random.default_rng(0)
    scans = changed(scans, lambda points: np.vstack([points, rng.uniform(0, 60, (10, 2))]))
    results = assocd.track(scans, **assocd.fit_model(scans))
    assert count_tracks(results) == 5
    assert score(results, [np.r_[each, [-1] * 10] for each in labels]) > 0.95


def test_reports_that_come_one_by_one():
    whole, _ = wanderers(4, targets=12, count=15, side=3_000, pd=1, false_alarms=0)
    scans = [
        {"detections": [point], "time": scan["time"] + k / 1e3}
        for scan in whole
        for k, point in enumerate(scan["detections"])
    ]
    fitted = assocd.fit_model(scans)
    assert fitted["sensors"][0]["detection_probability"] == pytest.approx(1 / 12, rel=0.2)
    assert score(assocd.track(scans, **fitted), [[k] for _ in whole for k in range(12)]) == 1


def test_with_classes_targets_that_seldom_report_are_found_too():
    rng = np.random.default_rng(0)
    places, velocities = rng.uniform(0, 5_000, (9, 2)), np.vstack([rng.normal(0, 4, (4, 2)), np.zeros((5, 2))])
    reports = sorted((time + k / 10, k) for k in range(9) for time in range(0, 750, 10 if k < 4 else 180))
    scans = [
        {"detections": [rng.normal(places[k] + time * velocities[k], 5)], "time": time, "classes": [k]}
        for time, k in reports
    ]
    assert score(assocd.track(scans, **assocd.fit_model(scans)), [[k] for _, k in reports]) == 1


def test_a_few_fast_targets_among_still_ones_are_not_taken_for_false_alarms():
    still, labels = wanderers(0, 8, 30, side=600, false_alarms=0, pd=1, **STILL)
    fast, _ = wanderers(1, 2, 30, side=600, false_alarms=0, pd=1, speed=15)
    scans = [np.vstack([one["detections"], other["detections"]]) for one, other in zip(still, fast)]
    assert score(assocd.track(scans, **assocd.fit_model(scans)), [range(10) for _ in labels]) == 1


def test_real_peoples_paths_are_not_broken_at_their_turns(data_file):
    rows = np.loadtxt(data_file("ucy-zara02.csv"), delimiter=",", skiprows=1)
    parts = [rows[rows[:, 0] == scan] for scan in range(1, 200)]
    scans = [part[:, 2:] for part in parts]
    assert score(assocd.track(scans, **assocd.fit_model(scans)), [part[:, 1].astype(int) for part in parts]) > 0.95


def test_each_sensor_is_fitted_by_itself():
    sharp, _ = wanderers(5, side=300, noise=0, pd=1, false_alarms=0)
    rng, scans = np.random.default_rng(0), []
    for scan in sharp:
        for sensor, (noise, pd) in enumerate([(0.3, 0.95), (1.5, 0.6)]):
            scans.append(
                scan | {"sensor": sensor, "detections": rng.normal(scan["detections"], noise)[rng.random(5) < pd]}
            )
    sensors = assocd.fit_model(scans)["sensors"]
    assert [sensor["noise"] for sensor in sensors] == pytest.approx([0.3, 1.5], rel=0.2)
    assert [sensor["detection_probability"] for sensor in sensors] == pytest.approx([0.95, 0.6], abs=0.08)


@pytest.mark.parametrize("noise", [[0.2, 0.01], [1.5, 0.002]], ids=["sharp in range", "sharp in bearing"])
def test_the_noise_of_a_moving_radar_is_found_in_range_and_in_bearing(noise):
    (scans, labels), rng = wanderers(0, noise=0, walk=0.02, false_alarms=3), np.random.default_rng(0)
    for time, scan in enumerate(scans):
        pose = {"origin": [-80, time], "heading": 0.02 * time}
        scan |= pose | {"detections": rng.normal(polar(scan["detections"], **pose), noise)}
    found = assocd.fit_model(scans, sensors=[{"kind": "range_bearing"}])
    np.testing.assert_allclose(found["sensors"][0]["noise"], noise, rtol=0.25)
    assert score(assocd.track(scans, **found), labels) > 0.95


def test_a_sensor_is_not_blamed_for_the_targets_beyond_its_view():
    (exact, _), rng = wanderers(0, targets=8, noise=0, pd=1, false_alarms=0), np.random.default_rng(0)
    scans, others = (changed(exact, lambda points: rng.normal(points[rng.random(8) < 0.9], 0.5)) for _ in range(2))
    near = changed(others, lambda points: points[np.hypot(*(points - 50).T) < 35])
    both = [each for pair in zip(scans, near) for each in (pair[0], pair[1] | {"sensor": 1, "origin": [50, 50]})]
    found = assocd.fit_model(both, sensors=[{"noise": 0.5}, {"noise": 0.5, "max_range": 35}])
    assert sum(len(scan["detections"]) for scan in near) < 0.6 * sum(len(scan["detections"]) for scan in scans)
    assert found["sensors"][1]["detection_probability"] == pytest.approx(0.9, abs=0.07)


def test_modes_late_scans_and_a_sensor_of_bearings_are_kept():
    scans, labels = wanderers(0)
    scans[3:5], labels[3:5] = scans[4:2:-1], labels[4:2:-1]
    camera = {"kind": "bearing", "noise": [0.01], "false_alarms": 1}
    look = {"detections": polar(scans[-1]["detections"])[:, 1], "sensor": 1, "time": 49}
    known = {"modes": [{"velocity_walk": [0.1], "duration": 20}, {"velocity_walk": [1], "duration": 2}], "max_delay": 1}
    found = assocd.fit_model([*scans, look], **known, sensors=[{}, camera])
    assert (found | known, found["sensors"][1], "velocity_walk" in found) == (found, camera, False)
    assert score(assocd.track([*scans, look], **found)[:-1], labels) > 0.95
    with pytest.raises(assocd.InvalidProblemError, match="sensors/1/noise: is missing; a sensor of bearings alone"):
        assocd.fit_model([*scans, look], **known, sensors=[{}, {"kind": "bearing"}])


def test_given_values_are_kept_and_the_rest_fit_them():
    scans, labels = wanderers(6)
    known = {"region": [[-50.125, 150], [-50, 150]], "position_walk": [0], "lifetime": 123.456, "confirm_above": 0.9}
    fitted = assocd.fit_model(scans, **known, sensors=[assocd.SensorModel(noise=0.512_345)])
    assert {name: fitted[name] for name in known} == known
    assert fitted["sensors"][0]["noise"] == [0.512_345]
    assert fitted["velocity_walk"] == pytest.approx(0.1, rel=0.35)
    assert score(assocd.track(scans, **fitted), labels) > 0.95
    assert assocd.fit_model(walkers(0), **CAMERA, lifetime=5) == CAMERA | {"lifetime": 5}


def test_the_model_is_the_same_each_time_and_everywhere_and_a_request_takes_it(server, http):
    scans, _ = wanderers(7, count=15)
    fitted = assocd.fit_model(scans)
    with Client(server.url) as client:
        assert assocd.fit_model([scan["detections"] for scan in scans], client=client) == fitted
    assert json.loads(json.dumps(fitted)) == fitted
    assert http.post("/v1/tracks", json={"model": fitted, "scans": [{"detections": []}]}).status_code == 200


@pytest.mark.parametrize(("targets", "count", "side"), [(600, 45, 1_500), (10, 3_000, 1e5)])
def test_the_work_is_bounded_and_the_counts_are_for_the_whole_recording(monkeypatch, targets, count, side):
    samples, start = [], search.Search.__init__
    monkeypatch.setattr(
        search.Search, "__init__", lambda self, *given: (samples.append(given[0]), start(self, *given))[1]
    )
    monkeypatch.setattr(search, "_WORK", 5_000)
    walk = 0.1 if count < 100 else 0.01
    fitted = assocd.fit_model(wanderers(8, targets, count, side=side, walk=walk, false_alarms=targets / 2)[0])
    assert len(samples[0].points) <= 5_000
    assert fitted["initial_count"] == pytest.approx(targets, rel=0.25)
    assert fitted["sensors"][0]["false_alarms"] == pytest.approx(targets / 2, rel=0.25)
    assert fitted["sensors"][0]["noise"] == pytest.approx(0.5, rel=0.1)


def test_false_returns_that_persist_bring_a_warning():
    scans, _ = wanderers(9, targets=2, side=300)
    rng = np.random.default_rng(0)
    for first, place in zip(range(0, 45, 3), rng.uniform(0, 300, (15, 2))):
        scans[first : first + 5] = changed(
            scans[first : first + 5], lambda points, at=place: np.vstack([points, rng.normal(at, 0.5)])
        )
    with pytest.warns(UserWarning, match="false returns that persist .* set birth_rate .* confirm_above"):
        assocd.fit_model(scans)


def test_nothing_but_false_alarms_brings_a_warning():
    scans, _ = wanderers(10, targets=0, false_alarms=10)
    with pytest.warns(UserWarning, match="found no targets"):
        assert count_tracks(assocd.track(scans, **assocd.fit_model(scans))) == 0


@pytest.mark.parametrize(
    ("scans", "message"),
    [
        ([], "has no rows of detections"),
        ([[1, 2]] * 20, "has no rows of detections"),
        ([[[0, 0]], [[1, 1]], [[2, 2]]], "too few detections to fit a model: 3 at 3 different times"),
        ([np.arange(40).reshape(20, 2)], "20 at 1 different times"),
        ([[[k, k]] if k % 2_000 == 0 else [] for k in range(16_000)], "1,500 scans in the middle .* show no motion"),
        ([[[3, 4]]] * 20, "all at one place"),
        ([[[0, 0, 5, 5]]] * 20, "for a camera, give boxes"),
        ([[[0, 0]], [[0, 0, 0]]], "^/scans/1/detections: has rows of length 3"),
        ([{"detections": [[0, 0]], "sensor": -1}], "^/scans/0/sensor"),
        ([{"points": [[0, 0]]}], "has no rows of detections"),
    ],
)
def test_refusals(scans, message):
    with pytest.raises(assocd.InvalidProblemError, match=message):
        assocd.fit_model(scans)
