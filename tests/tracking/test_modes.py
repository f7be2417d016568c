"""A tracker's modes, against an IMM that is written out here."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import multivariate_normal

import assocd
from tests.tracking.scenes import (
    CAMERA,
    MODES,
    assert_same,
    lanes,
    model,
    motion,
    run,
    state_of,
    walkers,
    with_modes,
    zigzag,
)

THREE = [*MODES, {"velocity_walk": [3, 0.2], "duration": 2}]


def collapse(weights, means, covariances):
    weights = np.divide(weights, np.sum(weights))
    mean = weights @ means
    return mean, sum(w * (p + np.outer(m - mean, m - mean)) for w, m, p in zip(weights, means, covariances))


def slow_imm(scans, modes, speed, pd, clutter):
    """One sure target, which the first scan's only detection starts, among false alarms: an IMM-PDA without a gate."""
    k, durations = len(modes), np.array([mode["duration"] for mode in modes])
    rates = ((1 - np.eye(k)) / (k - 1) - np.eye(k)) / durations[:, None]
    weights = durations / durations.sum()
    gaussians = [(np.r_[scans[0]["detections"][0], 0, 0], np.diag([1, 1, speed**2, speed**2]))] * k
    for before, scan in pairwise(scans):
        gap = scan["time"] - before["time"]
        flows, updated, weights = weights[:, None] * expm(rates * gap), [], np.empty(k)
        for index, mode in enumerate(modes):
            (mean, spread), (step, noise) = (
                collapse(flows[:, index], *zip(*gaussians)),
                motion(gap, mode["velocity_walk"]),
            )
            mean, spread = step @ mean, step @ spread @ step.T + noise
            gain, parts = spread[:, :2] @ np.linalg.inv(spread[:2, :2] + np.eye(2)), [(1 - pd, mean, spread)]
            for point in scan["detections"]:
                ratio = pd * multivariate_normal.pdf(point, mean[:2], spread[:2, :2] + np.eye(2)) / clutter
                parts.append((ratio, mean + gain @ (point - mean[:2]), spread - gain @ spread[:2]))
            weights[index] = flows[:, index].sum() * sum(part[0] for part in parts)
            updated.append(collapse(*zip(*parts)))
        gaussians, weights = updated, weights / weights.sum()
        yield weights, *collapse(weights, *zip(*gaussians))


@pytest.mark.parametrize("modes", [MODES, THREE], ids=["two", "three"])
@pytest.mark.parametrize("seed", range(3))
def test_one_target_among_false_alarms_agrees_with_the_slow_imm(seed, modes):
    rng, (scans, _, fields) = np.random.default_rng(seed), zigzag(seed)
    scans = [scans[0], *(scan for scan in scans[1:45] if rng.random() < 0.8)]  # so that gaps differ
    for scan in scans[1:]:
        alarms = rng.normal(scan["detections"], 4, (rng.poisson(0.7), 2))
        scan |= {"detections": np.vstack([scan["detections"], alarms]), "sensor": 1}
    # Sensor 0 is perfect, so makes the track sure, and leaves no other target to find.
    sensors = [{"noise": 1, "false_alarms": 0, "detection_probability": 1}, {"noise": 1, "false_alarms": 490}]
    results = run(scans, **fields | {"sensors": sensors, "lifetime": 1e30, "modes": modes})
    for tracks, (weights, *moments) in zip(results[1:], slow_imm(scans, modes, 3, 0.9, 490 / 700**2), strict=True):
        np.testing.assert_allclose(tracks.mode_probabilities, [weights], atol=2e-3)  # the gate leaves out a little
        for found, expected in zip(state_of(tracks), moments):
            np.testing.assert_allclose(found, expected, rtol=5e-3, atol=5e-3)


@pytest.mark.parametrize("posterior", ["track", "set"])
@pytest.mark.parametrize("count", [1, 3])
def test_equal_modes_are_one_mode(count, posterior):
    scans, _ = lanes(0, false_alarms=6)
    scans = [scan | {"detections": scan["detections"] * [1, 0.15]} for scan in scans]  # so close that tracks compete
    modes = [{"velocity_walk": 0.1, "duration": 3 * (index + 1)} for index in range(count)]
    fields = {"false_alarms": 6, "posterior": posterior, "region": [[0, 100], [-4, 4]], "initial_count": 3}
    found, expected = run(scans, **with_modes(modes, **fields))[-1], run(scans, **model(**fields))[-1]
    assert found.ids.tolist() == expected.ids.tolist() != []
    np.testing.assert_allclose(found.positions, expected.positions, atol=1e-5)
    np.testing.assert_allclose(found.covariances, expected.covariances, atol=1e-5)


@pytest.mark.parametrize("follow", [run, assocd.track], ids=["live", "smoothed"])
def test_two_modes_follow_turns_better_than_any_one_walk(follow):
    def error(**motion):
        squares = []
        for scans, path, fields in map(zigzag, range(4)):
            results = follow(scans, **fields | motion)
            squares += [np.square(tracks.positions[0] - place).sum() for tracks, place in zip(results, path)]
        return np.mean(squares) ** 0.5

    as_in_the_manual = [{"velocity_walk": 0.42 * factor, "duration": 30} for factor in (0.1, 2)]
    best = min(error(velocity_walk=walk) for walk in (0.3, 0.42, 0.6))
    assert max(error(modes=MODES), error(modes=as_in_the_manual)) < 0.94 * best


def test_the_wide_mode_is_likely_in_turns_and_smoothing_finds_them_sooner():
    scans, _, fields = zigzag(0)
    live, smoothed = (
        np.array([tracks.mode_probabilities[0] for tracks in follow(scans, **fields, modes=MODES)])
        for follow in (run, assocd.track)
    )
    np.testing.assert_allclose(smoothed.sum(axis=1), 1)
    assert live[[35, 71], 1].min() > 0.8 > 0.4 > live[[25, 60, 95], 1].max()
    assert (smoothed[[31, 67], 1] > live[[31, 67], 1] + 0.1).all()


def test_a_long_prediction_ends_in_the_modes_usual_shares():
    scans, _, fields = zigzag(0)
    tracker = assocd.Tracker(**fields | {"lifetime": 1e9}, modes=THREE)
    for scan in scans[:35]:
        tracker.update(**scan)
    np.testing.assert_allclose(tracker.predict(5_000).mode_probabilities, [np.array([20, 20, 2]) / 42])


@pytest.mark.parametrize("before", [model(), with_modes(), with_modes(THREE)], ids=["one", "two", "three"])
@pytest.mark.parametrize("after", [model(), with_modes()], ids=["one", "two"])
def test_a_state_keeps_its_tracks_under_other_modes(before, after):
    tracker = assocd.Tracker(**before)
    last = [tracker.update(**scan) for scan in lanes(0, count=10)[0]][-1]
    tracks = assocd.Tracker(**after, state=tracker.state).predict(last.time)
    assert tracks.ids.tolist() == last.ids.tolist() == [1, 2, 3]
    np.testing.assert_allclose(tracks.positions, last.positions)
    np.testing.assert_allclose(tracks.covariances, last.covariances, atol=1e-9)
    assert (tracks.mode_probabilities is None) == ("modes" not in after)


def test_boxes_take_modes_in_place_of_their_default_walk():
    walk = [0.006, 0.001, 0.0006, 0.0005]
    assert_same(run(walkers(0), **CAMERA, modes={"velocity_walk": walk, "duration": 5}), run(walkers(0), **CAMERA))
    modes = [{"velocity_walk": walk, "duration": 50}, {"velocity_walk": 0.05, "duration": 5}]
    tracks = run(walkers(0), **CAMERA, modes=modes)[-1]
    assert tracks.ids.tolist() == [1, 2, 3]
    assert tracks.mode_probabilities[:, 0].min() > 0.9
