"""What a sensor sees, and what it cannot tell apart."""

import math

import numpy as np
import pytest

import assocd
from tests.tracking.scenes import assert_same, model, motion, polar, run, state_of

ALL_ROUND = {"noise": 1, "false_alarms": 0, "detection_probability": 1}


def with_sensor(*others, region=((-100, 100), (-100, 100)), confirm_above=0.5, **sensor):
    sensors = [{"noise": 1, "false_alarms": 1} | sensor, *others]
    return model(region=region, sensors=sensors, confirm_above=confirm_above)


@pytest.mark.parametrize("kind", ["position", "range_bearing", "bearing"])
@pytest.mark.parametrize(
    ("view", "pose", "is_seen"),
    [
        ({}, {}, True),
        ({"max_range": 80}, {}, True),
        ({"max_range": 44}, {}, False),
        ({"max_range": 30}, {"origin": [-35, 25]}, True),
        ({"min_range": 56}, {}, False),
        ({"field_of_view": 1}, {}, False),
        ({"field_of_view": 1}, {"heading": 2.5}, True),
        ({"field_of_view": 3}, {"heading": -2.9}, True),
        ({"field_of_view": 1}, {"heading": 2.5 + 2 * math.tau}, True),
        ({"field_of_view": 5.9}, {"heading": 2.5 - math.pi}, False),
    ],
)
def test_only_a_track_in_view_is_missed(kind, view, pose, is_seen):
    noise = {"position": 1, "range_bearing": [1, 0.01], "bearing": 0.01}[kind]
    tracker = assocd.Tracker(**with_sensor(ALL_ROUND, kind=kind, noise=noise, confirm_above=0, **view))
    tracker.update([[-40, 30]], 0, sensor=1)
    before = math.exp(-1 / 100)
    after = before * 0.1 / (1 - 0.9 * before) if is_seen else before
    np.testing.assert_allclose(tracker.update([], 1, **pose).existence_probabilities, [after], rtol=1e-4)


@pytest.mark.parametrize("modes", [[0.1], [0.1, 4]], ids=["one mode", "two"])
def test_near_an_edge_a_miss_has_the_moments_of_many_samples(modes):
    fields = with_sensor(ALL_ROUND, max_range=50.5, confirm_above=0) | {"velocity_walk": None, "lifetime": 5}
    tracker = assocd.Tracker(**fields, modes=[{"velocity_walk": walk, "duration": 1} for walk in modes])
    tracker.update([[-40, 30]], 0, sensor=1)
    tracks, rng, step = tracker.update([], 1), np.random.default_rng(0), motion(1, 0)[0]
    states = np.vstack(
        [rng.multivariate_normal([-40, 30, 0, 0], step @ step.T + motion(1, walk)[1], 200_000) for walk in modes]
    )
    misses = 1 - 0.9 * (np.hypot(*states.T[:2]) < 50.5)
    there = math.exp(-1 / 5) * misses.mean()
    np.testing.assert_allclose(tracks.existence_probabilities, [there / (there + 1 - math.exp(-1 / 5))], atol=0.01)
    mean, covariance = state_of(tracks)
    np.testing.assert_allclose(mean, np.average(states, 0, misses), atol=0.06)
    np.testing.assert_allclose(covariance, np.cov(states.T, aweights=misses), atol=0.08 * covariance.max())


@pytest.mark.parametrize("seed", range(3))
def test_false_alarms_do_not_pull_a_track_back_after_its_target_has_left(seed):
    rng, fields = np.random.default_rng(seed), with_sensor(region=[[-5_000, 5_000]] * 2, noise=5, max_range=500)
    scans = []
    for time in range(250):
        alarms = rng.uniform(-500, 500, (rng.poisson(4 / math.pi), 2))
        points = np.vstack([[10 * time, 0], alarms])
        scans.append({"detections": points[np.hypot(*points.T) < 500]})
    tracks = run(scans, **fields | {"speed": 10, "velocity_walk": 0.5, "lifetime": 1_000, "initial_count": 10})[-1]
    assert tracks.ids[0] == 1
    assert abs(tracks.positions[0, 0] - 2_490) < 500
    assert tracks.existence_probabilities[0] == pytest.approx(math.exp(-200 / 1_000), abs=0.05)


def test_a_target_that_slows_down_between_two_views_is_waited_for():
    fields = with_sensor(ALL_ROUND, region=[[0, 400], [-50, 50]], false_alarms=0.01, max_range=100)
    tracker, ids = assocd.Tracker(**fields | {"lifetime": 1_000, "speed": 3, "velocity_walk": 0.15}), set()
    for time, x in enumerate(70 + np.cumsum([2] * 20 + [0.7] * 100)):
        for origin in (0, 250):
            ids |= set(tracker.update([[x, 0]] * int(abs(x - origin) < 100), time, origin=[origin, 0]).ids)
    assert (ids, tracker.predict(120).positions[:, 0].round().tolist()) == ({1}, [181])


@pytest.mark.parametrize("seed", range(5))
def test_a_target_keeps_its_id_through_a_blind_zone(seed):
    rng, scans = np.random.default_rng(seed), []
    for place in ([x, 3] for x in range(-60, 61, 2)):
        found = rng.normal([place], 0.3)
        scans.append({"detections": found[np.hypot(*found.T) > 25]})
    fields = with_sensor(noise=0.3, false_alarms=0.1, min_range=25) | {"velocity_walk": 0.03, "speed": 2}
    assert {tuple(tracks.ids) for tracks in run(scans, **fields)[1:]} == {(1,)}
    assert 2 in run(scans, **fields | {"sensors": [{"noise": 0.3, "false_alarms": 0.1}]})[-1].ids


def test_a_turning_beam_keeps_targets_all_round():
    places, scans = np.array([[50, 5], [-10, 60], [-70, -1], [30, -40]]), []
    for step in range(60):
        found = polar(places, heading=step * math.tau / 12)
        scans.append({"detections": found[np.abs(found[:, 1]) < math.tau / 24], "heading": step * math.tau / 12})
    beam = {"kind": "range_bearing", "noise": [1, 0.01], "field_of_view": math.tau / 12, "false_alarms": 0.01}
    tracks = run(
        [scan | {"time": step / 12} for step, scan in enumerate(scans)], **with_sensor(**beam) | {"initial_count": 4}
    )[-1]
    np.testing.assert_allclose(tracks.positions, places, atol=0.1)


@pytest.mark.parametrize(
    ("view", "d", "volume", "rounding"),
    [
        ({"min_range": 5, "max_range": 50}, 1, 90, 1e-9),
        ({"min_range": 5, "max_range": 50, "field_of_view": 1}, 2, (50**2 - 5**2) / 2, 1e-9),
        ({"max_range": 50}, 3, 4 / 3 * math.pi * 50**3, 1e-9),
        ({"field_of_view": math.pi / 2}, 2, 200**2 / 4, 0.03),
        ({"min_range": 9}, 2, 200**2 - math.pi * 9**2, 0.03),
    ],
)
def test_false_alarms_are_spread_over_the_view(view, d, volume, rounding):
    tracker = assocd.Tracker(**with_sensor(region=[[-100, 100]] * d, confirm_above=0, **view))
    tracks, births = tracker.update([[20, 1, 1][:d]]), 0.9 / 200**d
    np.testing.assert_allclose(tracks.existence_probabilities, [births / (births + 1 / volume)], rtol=rounding)
    expected = math.log(births + 1 / volume) - 1 - births * volume
    assert tracks.log_likelihood == pytest.approx(expected, abs=0.03)


def test_a_detection_out_of_view_starts_no_track_and_is_passed_over_unless_noise_explains_it():
    tracker = assocd.Tracker(**with_sensor(false_alarms=0, min_range=20, max_range=60))
    assert tracker.update([[19, 0], [59, 0], [0, 62]]).matches.tolist() == [1]
    with pytest.warns(UserWarning, match="outside the sensor's view was passed over .*: row 0, and 1 more"):
        assert tracker.update([[5, 0], [90, 0], [61, 0]]).matches.tolist() == [2]


def test_a_chain_of_close_detections_is_one_at_their_mean():
    found = [[50, 50], [10, 0], [-30, 0], [16, 0], [13, 0], [19.1, 0]]
    tracks = assocd.Tracker(**with_sensor(false_alarms=0, resolution=3)).update(found)
    assert (tracks.positions.tolist(), tracks.matches.tolist()) == (
        [[50, 50], [13, 0], [-30, 0], [19.1, 0]],
        [0, 1, 2, 5],
    )


def test_a_merged_detection_has_one_class_the_highest_score_and_the_mean_covariance():
    spreads = np.multiply.outer([1, 2, 5], np.eye(2))
    apart = {
        "detections": [[10, 0], [11, 0], [12, 0]],
        "classes": [7, 8, 7],
        "scores": [0.6, 0.7, 0.9],
        "covariances": spreads,
    }
    merged = {
        "detections": [[11, 0], [11, 0]],
        "classes": [7, 8],
        "scores": [0.9, 0.7],
        "covariances": [3 * np.eye(2), spreads[1]],
    }
    assert_same(run([apart], **with_sensor(resolution=3)), run([merged], **with_sensor()))


def test_angles_are_merged_across_the_wrap():
    radar = with_sensor(kind="range_bearing", noise=[1, 1e-4], false_alarms=0, resolution=3)
    np.testing.assert_allclose(
        run([{"detections": [[50, 3.13], [50, -3.13]]}], **radar)[0].positions, [[-50, 0]], atol=0.01
    )
    camera = with_sensor(ALL_ROUND, kind="bearing", noise=0.01, resolution=0.05)
    tracks = run([{"detections": [[-50, 0]], "sensor": 1}, {"detections": [1, 3.12, -3.12]}], **camera)[-1]
    assert (tracks.matches.tolist(), tracks.match_probabilities[0] > 0.99) == ([1], True)
    np.testing.assert_allclose(tracks.positions, [[-50, 0]], atol=1e-9)


def test_a_cloud_of_points_is_merged_unless_its_pairs_pass_the_limit():
    cloud = np.random.default_rng(0).uniform(-1, 1, (400, 2))
    fields = with_sensor(false_alarms=0, resolution=3)
    tracks = assocd.Tracker(**fields, limits=assocd.Limits(max_pairs=80_000)).update(cloud)
    np.testing.assert_allclose(tracks.positions, [cloud.mean(axis=0)])
    with pytest.raises(
        assocd.TooLargeError, match="/scans/0/detections: the pairs that are within the sensor's resolution"
    ):
        assocd.Tracker(**fields, limits=assocd.Limits(max_pairs=79_000)).update(cloud)
