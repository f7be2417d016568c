"""Scans that come late, against the same scans in the order of their times."""

import numpy as np
import pytest

import assocd
from tests.tracking.scenes import CAMERA, assert_same, lanes, model, motion, polar, run, state_of, walkers, with_modes

PERFECT = {"noise": 1, "false_alarms": 0, "detection_probability": 1}


def swapped(scans):
    """Every third scan comes after the two that follow it."""
    return [scans[first + offset] for first in range(0, len(scans), 3) for offset in (1, 2, 0)]


@pytest.mark.parametrize("kind", ["position", "range_bearing"])
def test_without_a_walk_the_order_changes_nothing(kind):
    rng = np.random.default_rng(0)
    points = rng.normal([[40 + time, 5] for time in range(9)])
    scans = [
        {"detections": [each], "time": time}
        for time, each in enumerate(points if kind == "position" else polar(points))
    ]
    sensor = PERFECT | {"kind": kind, "noise": 1 if kind == "position" else [1, 0.02]}
    fields = model(sensors=[sensor], velocity_walk=0, lifetime=1e30, max_delay=2)
    found, expected = run(swapped(scans), **fields)[-1], run(scans, **fields)[-1]
    assert (found.time, found.ids.tolist(), found.matches.tolist()) == (8, [1], [0])
    for one, other in zip(state_of(found), state_of(expected)):
        np.testing.assert_allclose(one, other, atol=1e-6)


def test_a_late_detection_is_measured_through_the_motion_run_back():
    tracker = assocd.Tracker(
        **model(sensors=[PERFECT], velocity_walk=0.5, position_walk=0.3, lifetime=1e30, max_delay=2)
    )
    mean, covariance = state_of([tracker.update([[time, 0]], time) for time in (0, 1, 4)][-1])
    step, noise = motion(1.5, 0.5)
    back = np.linalg.inv(step)[:2]
    innovation = back @ (covariance + noise) @ back.T + (1 + 0.3**2 * 1.5) * np.eye(2)
    gain, tracks = covariance @ back.T @ np.linalg.inv(innovation), tracker.update([[3, 1]], 2.5)
    np.testing.assert_allclose(state_of(tracks)[0], mean + gain @ ([3, 1] - back @ mean), atol=1e-6)
    np.testing.assert_allclose(tracks.covariances[0], covariance - gain @ back @ covariance, atol=1e-6)


def test_a_track_that_a_late_scan_starts_has_moved_since():
    fields, first = model(false_alarms=0, velocity_walk=0, speed=2, max_delay=3), {"detections": [[10, 5]], "time": 0}
    found = run([{"detections": [], "time": 3}, first], **fields)[-1]
    step, _ = motion(3, 0)
    np.testing.assert_allclose(found.covariances[0], step @ np.diag([1, 1, 4, 4]) @ step.T)


def test_a_late_bearing_or_view_is_of_where_the_target_then_was():
    sensors = [PERFECT, {"kind": "bearing", "noise": 0.01, "false_alarms": 1}, PERFECT | {"max_range": 10}]
    tracker = assocd.Tracker(**model(sensors=sensors, speed=10, max_delay=5, confirm_above=0))
    for time in range(6):
        tracker.update([[10 * time, 20]], time)
    now, then = polar([[50, 20], [20, 20]])[:, 1]
    assert tracker.update([now, then], 2, sensor=1).matches.tolist() == [1]
    assert tracker.update([], 2, sensor=2, origin=[50, 20]).existence_probabilities[0] > 0.99


@pytest.mark.parametrize(
    ("scans", "fields"),
    [
        (lanes(1)[0], model()),
        (lanes(1)[0], with_modes()),
        ([s | {"time": k} for k, s in enumerate(walkers(0))], CAMERA),
    ],
    ids=["points", "modes", "boxes"],
)
def test_late_scans_give_nearly_the_sorted_tracks_and_smooth_to_the_same(scans, fields):
    found, expected = run(swapped(scans), **fields, max_delay=2)[-1], run(scans, **fields)[-1]
    assert found.ids.size == expected.ids.size == 3
    deviations = np.sqrt(expected.covariances.diagonal(0, 1, 2)[:, : expected.positions.shape[1]])
    assert (np.abs(found.positions[:, None] - expected.positions) < deviations).all(axis=2).any(axis=0).all()
    assert_same(assocd.track(swapped(scans), **fields, max_delay=2), swapped(assocd.track(scans, **fields)))


@pytest.mark.parametrize("follow", [run, assocd.track])
def test_an_older_scan_is_refused_with_both_times(follow):
    scans = [{"detections": [], "time": time} for time in (1.1, 0.9, 1.0)]  # 1.1 - 0.9 is over 0.2, by rounding
    assert len(follow(scans, **model(max_delay=0.2))) == 3
    with pytest.raises(assocd.InvalidProblemError, match=r"/time: 0\.85 is before .* 1\.1, .* max_delay of 0\.2"):
        follow([*scans, {"detections": [], "time": 0.85}], **model(max_delay=0.2))


def test_an_older_scan_that_comes_again_counts_once_also_after_a_restart():
    scans, fields = lanes(0, count=3)[0], model(max_delay=2)
    tracker = assocd.Tracker(**fields)
    last = [tracker.update(**scan) for scan in scans][-1]
    again = assocd.Tracker(**fields, state=tracker.state)
    with pytest.warns(UserWarning, match="repeats an earlier one"):
        tracks = again.update(**scans[0])
    assert (again.state, tracks.matches.tolist()) == (tracker.state, [-1] * last.ids.size)


def test_after_a_late_scan_time_goes_on_from_the_newest():
    tracker = assocd.Tracker(**model(max_delay=5))
    assert [tracker.update([], time).time for time in (10, 7, None)] == [10, 10, 11]
    with pytest.raises(assocd.InvalidProblemError, match=r"9\.0 is before .* 11\.0"):
        tracker.predict(9)
