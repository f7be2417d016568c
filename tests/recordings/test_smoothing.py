import numpy as np
import pytest

import assocd
from assocd.client import Client
from tests.recordings.scenes import count_tracks, score, wanderers
from tests.tracking.scenes import CAMERA, assert_same, lanes, model, run, walkers


@pytest.mark.parametrize(("speed", "walk", "step"), [(2, 0.3, 0.2), (2, 0, 0), (0, 0, 0.4), (0, 0, 0)])
def test_one_target_has_the_moments_of_its_whole_path_given_all_detections(speed, walk, step):
    times, noise = np.array([0, 1, 1.5, 1.5, 4, 5, 7.25, 8]), 0.7
    seen, values = [0, 1, 2, 3, 5, 7], np.array([3, 4.1, 3.9, 4.4, 5.2, 5.9])
    scans = [{"time": time, "detections": values[np.equal(seen, k)]} for k, time in enumerate(times)]
    known = {"region": [[-1e6, 1e6]], "speed": speed, "velocity_walk": walk, "position_walk": step, "birth_rate": 0}
    results = assocd.track(scans, **model(noise, 0, 0.999_999_9, lifetime=1e15, **known))

    # The covariances of integrated Brownian motion, from a start that only the first detection tells of.
    s, t = np.meshgrid(times, times, indexing="ij")
    low, high = np.minimum(s, t), np.maximum(s, t)
    places = noise**2 + speed**2 * s * t + step**2 * low + walk**2 * low**2 * (3 * high - low) / 6
    mixed = speed**2 * s + walk**2 * (s * low - low**2 / 2)  # a position at s, and a velocity at t
    prior = np.block([[places, mixed], [mixed.T, speed**2 + walk**2 * low]])
    gain = prior[:, seen[1:]] @ np.linalg.inv(prior[np.ix_(seen[1:], seen[1:])] + noise**2 * np.eye(5))
    means, covariances = gain @ (values[1:] - values[0]), prior - gain @ prior[seen[1:]]
    for k, tracks in enumerate(results):
        assert (tracks.ids.tolist(), tracks.matches.tolist()) == ([1], [0 if k in seen else -1])
        found = [tracks.positions[0, 0] - values[0], tracks.velocities[0, 0]]
        np.testing.assert_allclose(found, means[k::8], atol=1e-4)
        np.testing.assert_allclose(tracks.covariances[0], covariances[k::8, k::8], atol=1e-4)


def test_later_misses_lower_the_probability_that_a_detection_was_a_target():
    known = model(false_alarms=2, detection_probability=0.6, initial_count=3, lifetime=4, confirm_above=0.01)
    first, *later = assocd.track([[[50, 0]], [], []], **known)
    # The target, if it is one, ends after the first scan, ends after one miss, or is missed twice.
    lives, missed = np.exp(-1 / 4), 1 - 0.6 * (1 - 1e-6)
    real = 0.6 * 3 * (1 - lives + lives * missed * (1 - lives) + (lives * missed) ** 2)
    assert first.existence_probabilities == pytest.approx([real / (real + 2)])
    assert first.match_probabilities == pytest.approx(first.existence_probabilities)
    assert [tracks.ids.size for tracks in later] == [0, 0]


def test_each_track_runs_from_its_first_detection_to_its_last_and_is_numbered_in_that_order():
    spans = {10: range(3, 25), -10: range(12), 0: range(8, 30)}
    scans = [[[20 + time, y] for y, span in spans.items() if time in span and time != 10] for time in range(30)]
    results = assocd.track(scans, **model(false_alarms=5))
    for name, y in enumerate((-10, 10, 0), 1):
        assert [tracks.time for tracks in results if name in tracks.ids] == list(spans[y])
        np.testing.assert_allclose(results[10].positions[name - 1], [30, y], atol=0.1)
    assert results[10].matches.tolist() == [-1] * 3


def test_in_heavy_clutter_the_detections_from_before_a_track_was_believed_are_its_own():
    early = []
    for seed in range(5):
        scans, labels = wanderers(seed, count=25, false_alarms=40, pd=1)
        results = assocd.track(scans, **model(0.5, 40, 0.99, region=[[0, 100]] * 2, initial_count=5))
        assert score(results, labels) > 0.9
        assert all(len(set(used := tracks.matches[tracks.matches >= 0])) == len(used) for tracks in results)
        early += [np.isin(range(5), tracks.matches) for tracks in results[:3]]
    assert np.mean(early) > 0.9


def test_smoothed_errors_are_smaller_than_the_filters_and_agree_with_their_covariances():
    filtered, smoothed, squares = [], [], []
    for seed in range(10):
        scans, paths = lanes(seed)
        for errors, results in ((filtered, run(scans, **model())), (smoothed, assocd.track(scans, **model()))):
            for tracks, places in list(zip(results, paths))[5:]:
                offsets = tracks.positions - places[np.abs(tracks.positions[:, 1:] - places[:, 1]).argmin(axis=1)]
                errors += np.square(offsets).sum(axis=1).tolist()
                if errors is smoothed:
                    squares += (offsets**2 / tracks.covariances[:, [0, 1], [0, 1]]).ravel().tolist()
    assert np.median(smoothed) < 0.5 * np.median(filtered)
    assert 0.5 < np.mean(squares) < 1.2  # the lanes are straighter than the model says


def test_units_change_nothing():
    scans, _ = lanes(0)
    length, time = 1e-9, 1e7
    other = [{"detections": scan["detections"] * length, "time": scan["time"] * time} for scan in scans]
    known = {"region": np.multiply(model()["region"], length), "lifetime": 100 * time}
    known |= {"speed": length / time, "velocity_walk": 0.1 * length / time**1.5}
    for one, scaled in zip(assocd.track(scans, **model()), assocd.track(other, **model(length, **known))):
        assert one.matches.tolist() == scaled.matches.tolist()
        np.testing.assert_allclose(scaled.positions / length, one.positions, atol=1e-6)


def test_a_hidden_box_is_filled_in_and_a_late_class_reaches_back():
    scans = walkers(0)
    scans[10:18] = [{"detections": scan["detections"][1:], "scores": scan["scores"][1:]} for scan in scans[10:18]]
    scans[-1]["classes"] = [7, 8, 9]
    results = assocd.track(scans, **CAMERA)
    assert {tuple(tracks.ids) for tracks in results} == {(1, 2, 3)}
    assert results[14].matches[0] == -1
    np.testing.assert_allclose(results[14].boxes[0], [142, 314, 222, 534], atol=4)
    assert results[0].classes.tolist() == [7, 8, 9]


def test_a_server_gives_the_same_tracks_and_names_a_scan_by_its_place_in_the_recording(server):
    scans, _ = lanes(1, count=230)
    known = model(region=[[0, 260], [-25, 25]])
    with Client(server.url) as client:
        assert_same(assocd.track(scans, **known, client=client), assocd.track(scans, **known))
        scans[170] = {"detections": [[1, 2]], "time": 170, "covariances": [[[1, 9], [9, 1]]]}
        for where in (client, None):
            with pytest.raises(assocd.InvalidProblemError, match=r"^/scans/170/covariances/0") as caught:
                assocd.track(scans, **known, client=where)
            assert caught.value.errors[0].pointer == "/scans/170/covariances/0"


def test_no_scans_and_empty_scans_give_no_tracks():
    assert assocd.track([], **model()) == []
    assert [tracks.positions.shape for tracks in assocd.track(iter([[], []]), **model())] == [(0, 2)] * 2


def test_a_repeated_scan_is_counted_once_with_a_warning():
    scans, _ = lanes(2, count=12)
    with pytest.warns(UserWarning, match="repeats"):
        repeated = assocd.track(scans[:6] + scans[5:], **model())
    assert count_tracks(repeated) == 3
    for one, other in zip(repeated[:5] + repeated[6:], assocd.track(scans, **model())):
        np.testing.assert_allclose(one.positions, other.positions, atol=1e-6)


@pytest.mark.parametrize(
    ("scans", "changes", "message"),
    [
        ({"detections": [[1, 2]]}, {}, "^/scans: must be a list of scans"),
        ([{"detections": [], "time": 2}, {"detections": [], "time": 1}], {}, "^/scans/1/time: 1.0 is before"),
        ([[], [[1, np.nan]]], {}, "^/scans/1/detections/0/1"),
        ([[]], {"speed": None}, "^/model/speed: is missing"),
        ([[]], {"client": "http://127.0.0.1"}, "^/client"),
        ([[]], {"method": "guess"}, "^/method"),
    ],
)
def test_refusals(scans, changes, message):
    with pytest.raises(assocd.InvalidProblemError, match=message):
        assocd.track(scans, **model() | changes)


@pytest.mark.parametrize("targets", [0, 50])
def test_a_recording_that_would_not_fit_in_memory_is_refused(targets):
    scans = [np.c_[np.arange(targets), np.zeros(targets)] * 2] * 100
    assert len(assocd.track(scans, **model(0.1, initial_count=50), limits=assocd.Limits(max_table_bytes=10**7))) == 100
    with pytest.raises(assocd.TooLargeError, match="ASSOCD_MAX_TABLE_BYTES"):
        assocd.track(
            scans, **model(0.1, initial_count=50), limits=assocd.Limits(max_table_bytes=200_000 + 4_000 * targets)
        )
