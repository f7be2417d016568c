"""The tracker's numbers, against closed forms and against a slow filter that lists every joint event."""

import itertools
import math
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import chi2, multivariate_normal

import assocd
from assocd.core.methods import METHODS
from tests.tracking.scenes import lanes, model, run

GATE = 1 - 1e-6


class SlowFilter:
    """The filter of `assocd.solvers.tracking`, with each track's own moments. It shares no code with the product."""

    def __init__(self, **fields):
        self.model, self.tracks, self.time, self.undetected = (
            SimpleNamespace(**fields),
            [],
            None,
            fields["initial_count"],
        )

    def predict(self, gap):
        given, one = self.model, np.eye(len(self.model.region))
        motion = np.kron([[1, gap], [0, 1]], one)
        noise = np.kron([[gap**3 / 3, gap**2 / 2], [gap**2 / 2, gap]], one * np.square(given.velocity_walk))
        noise += np.kron([[gap, 0], [0, 0]], one * np.square(given.position_walk))
        survival, rate = math.exp(-gap / given.lifetime), given.hide_rate + given.return_rate
        self.undetected = survival * self.undetected + (1 - survival) * given.birth_rate * given.lifetime
        for track in self.tracks:
            track.mean, track.spread = motion @ track.mean, motion @ track.spread @ motion.T + noise
            track.existence *= survival
            track.visible = given.return_rate / rate + (track.visible - given.return_rate / rate) * math.exp(
                -rate * gap
            )
        self.tracks = [track for track in self.tracks if track.existence > track.floor]

    def update(self, detections, time, sensor, scores, classes, covariances):
        self.predict(0 if self.time is None else time - self.time)
        self.time, given, (m, d) = time, self.model.sensors[sensor], detections.shape
        pd, volume = given["detection_probability"], np.prod(np.ptp(self.model.region, axis=1))
        noises = covariances + np.diag(np.square(given["noise"]))
        births = pd * self.undetected / volume
        free = births + given["false_alarms"] / volume * (1 - scores) / scores

        weights = np.zeros((len(self.tracks), m))
        for (i, track), j in itertools.product(enumerate(self.tracks), range(m)):
            offset, innovation = detections[j] - track.mean[:d], track.spread[:d, :d] + noises[j]
            in_gate = offset @ np.linalg.solve(innovation, offset) <= chi2.ppf(GATE, d)
            if in_gate and (track.kind == classes[j] or -1 in (track.kind, classes[j])):
                weights[i, j] = track.existence * track.visible * pd * multivariate_normal.pdf(offset, cov=innovation)
        misses = np.array([1 - track.existence * track.visible * pd * GATE for track in self.tracks])
        pairs, total = np.zeros(weights.shape), 0.0
        for owners in itertools.product(range(-1, len(misses)), repeat=m):
            taken = [(i, j) for j, i in enumerate(owners) if i >= 0]
            if len(dict(taken)) == len(taken):
                weight = free.prod() * math.prod(weights[i, j] / misses[i] / free[j] for i, j in taken) * misses.prod()
                total += weight
                for place in taken:
                    pairs[place] += weight
        pairs /= total

        for track, shares, miss in zip(self.tracks, pairs, misses):
            missed = (1 - shares.sum()) * track.existence / miss
            seen_missed, hidden = missed * track.visible * (1 - pd * GATE), missed * (1 - track.visible)
            parts = [(seen_missed + hidden, track.mean, track.spread)]
            for share, point, noise in zip(shares, detections, noises):
                gain = track.spread[:, :d] @ np.linalg.inv(track.spread[:d, :d] + noise)
                parts.append(
                    (share, track.mean + gain @ (point - track.mean[:d]), track.spread - gain @ track.spread[:d])
                )
            track.existence = sum(share for share, _, _ in parts)
            track.mean = sum(share * mean for share, mean, _ in parts) / track.existence
            moments = (
                share * (spread + np.outer(mean - track.mean, mean - track.mean)) for share, mean, spread in parts
            )
            track.spread, track.visible = sum(moments) / track.existence, 1 - hidden / track.existence
            if track.kind == -1 and m and shares.max() > 0.5:
                track.kind = classes[shares.argmax()]
        for point, noise, kind, share, claimed in zip(detections, noises, classes, births / free, pairs.sum(axis=0)):
            spread = np.diag(np.r_[np.zeros(d), np.square(self.model.speed)])
            spread[:d, :d] = noise
            track = SimpleNamespace(mean=np.r_[point, np.zeros(d)], spread=spread, visible=1.0, kind=kind)
            track.existence, track.floor = share * (1 - claimed), min(0.3 * share, 1e-3)
            self.tracks.append(track)
        self.tracks = [track for track in self.tracks if track.existence > track.floor]
        expected, self.undetected = given["false_alarms"] + pd * self.undetected, (1 - pd) * self.undetected
        return math.log(total) - expected


@pytest.mark.parametrize("seed", range(12))
def test_every_number_agrees_with_the_slow_filter(seed):
    rng, d = np.random.default_rng(seed), 1 + seed % 3
    sensors = [
        {"noise": rng.uniform(0.5, 2, d), "false_alarms": rng.uniform(0.2, 3), "detection_probability": pd}
        for pd in (0.6, 0.95)
    ]
    fields = {name: rng.uniform(0.1, 1, d) for name in ("speed", "velocity_walk", "position_walk")}
    fields |= {"region": [[-15, 15]] * d, "lifetime": 20, "initial_count": 2, "birth_rate": 0.3, "sensors": sensors}
    fields |= {"hide_rate": 0.1, "return_rate": 0.4}
    slow, tracker = SlowFilter(**fields), assocd.Tracker(**fields, posterior="track", confirm_above=0)
    places, most = rng.uniform(-3, 3, (3, d)), 0
    for time in np.cumsum(rng.choice([0, 0.5, 2], 7)):
        m = rng.integers(4)
        roots = rng.normal(0, 0.5, (m, d, d))
        scan = {"detections": rng.normal(places[:m]), "time": time, "sensor": rng.integers(2)}
        scan |= {"scores": rng.uniform(0.2, 0.99, m), "classes": rng.choice([-1, -1, 5, 2**62], m)}
        scan["covariances"] = roots @ roots.mT
        if m or time != slow.time:  # a second empty scan at one time may be a repeat
            log_likelihood, tracks = slow.update(**scan), tracker.update(**scan)
        assert tracks.log_likelihood == pytest.approx(log_likelihood, abs=1e-8)
        assert tracks.classes.tolist() == [track.kind for track in slow.tracks]
        for index, track in enumerate(slow.tracks):
            assert tracks.existence_probabilities[index] == pytest.approx(track.existence, rel=1e-7)
            np.testing.assert_allclose(np.r_[tracks.positions[index], tracks.velocities[index]], track.mean, atol=1e-7)
            np.testing.assert_allclose(tracks.covariances[index], track.spread, atol=1e-7)
        most = max(most, len(slow.tracks))
    assert most >= 3


def test_a_first_detection_exists_by_the_ratio_of_new_targets_to_false_alarms():
    (tracks,) = run([{"detections": [[10, 5]]}], **model(noise=[1, 2], false_alarms=0.3, initial_count=3, speed=4))
    assert (tracks.time, tracks.ids.tolist(), tracks.matches.tolist(), tracks.warnings) == (0, [1], [0], [])
    assert tracks.existence_probabilities == pytest.approx([2.7 / 3]) == tracks.match_probabilities
    assert tracks.log_likelihood == pytest.approx(math.log(3 / 5_000) - 3)
    np.testing.assert_array_equal(tracks.covariances, [np.diag([1, 4, 16, 16])])
    assert tracks.boxes is tracks.classes is tracks.time_limit_reached is None


def test_a_prediction_moves_and_ages_the_tracks_but_not_the_tracker():
    tracker = assocd.Tracker(**model())
    assert tracker.predict(7).positions.shape == (0, 2)
    last = [tracker.update(**scan) for scan in lanes(0)[0]][-1]
    state, ahead = tracker.state, tracker.predict(last.time + 2.5)
    np.testing.assert_allclose(ahead.positions, last.positions + 2.5 * last.velocities)
    np.testing.assert_allclose(ahead.existence_probabilities, last.existence_probabilities * math.exp(-0.025))
    np.testing.assert_allclose(ahead.covariances[:, 3, 3], last.covariances[:, 3, 3] + 0.01 * 2.5)
    assert (ahead.time, ahead.ids.tolist(), ahead.matches.tolist()) == (31.5, [1, 2, 3], [-1] * 3)
    assert not tracker.predict(1e300).ids.size
    assert tracker.state == state
    with pytest.raises(
        assocd.InvalidProblemError, match=r"/time: 3\.0 is before the last scan's time, 29\.0; predict "
    ):
        tracker.predict(3)


@pytest.mark.parametrize("seed", range(5))
def test_a_match_is_the_detection_that_the_target_made(seed):
    rng, (scans, paths) = np.random.default_rng(seed), lanes(seed, false_alarms=0, pd=1)
    tracker = assocd.Tracker(**model())
    for scan, places in zip(scans, paths):
        order = rng.permutation(3)[: 2 if scan["time"] % 7 == 6 else 3].tolist()
        tracks = tracker.update(scan["detections"][order])
        targets = np.abs(tracks.positions[:, None, 1] - places[:, 1]).argmin(axis=1)
        assert tracks.matches.tolist() == [order.index(each) if each in order else -1 for each in targets]
        assert ((tracks.match_probabilities > 0.5) == (tracks.matches >= 0)).all()
    assert sorted(targets) == [0, 1, 2]


@pytest.mark.parametrize("confirm_above", [0, 0.5])
def test_in_a_crowd_no_detection_is_matched_twice_and_no_id_is_reused(confirm_above):
    rng, tracker = np.random.default_rng(0), assocd.Tracker(**model(initial_count=5, confirm_above=confirm_above))
    seen = set()
    for count in rng.integers(0, 7, 40):
        tracks = tracker.update(rng.normal([50, 0], 1.5, (count, 2)))
        used = tracks.matches[tracks.matches >= 0].tolist()
        assert len(set(used)) == len(used)
        assert set(used) <= set(range(count))
        assert (np.diff(tracks.ids) > 0).all()
        seen |= set(tracks.ids.tolist())
        assert seen == set(range(1, len(seen) + 1))
    assert len(seen) > 4


def test_classes_keep_apart_what_positions_cannot():
    classes = [2**63 - 1, 2**63 - 2, -(2**63), 0]  # the first two are one double
    scans = [{"detections": [[50, 0]] * 4, "classes": np.roll(classes, time).tolist()} for time in range(8)]
    for time, tracks in list(enumerate(run(scans, **model())))[2:]:
        assert tracks.classes.tolist() == classes
        assert tracks.matches.tolist() == [(index + time) % 4 for index in range(4)]


def test_a_target_that_may_hide_keeps_its_id_through_a_gap():
    scans = [{"detections": [] if 10 <= time < 20 else [[50, 0]]} for time in range(25)]
    assert run(scans, **model())[-1].ids.tolist() == [2]
    assert run(scans, **model(hide_rate=0.02, return_rate=0.1))[-1].ids.tolist() == [1]


@pytest.mark.parametrize("method", sorted(METHODS))
def test_every_method_tracks(method):
    scans, paths = lanes(1, count=10)
    tracks = run(scans, **model(), method=method)[-1]
    assert np.abs(tracks.positions[tracks.positions[:, 1].argsort()] - paths[-1]).max() < 3
