"""Scenes on which trackers are known to fail."""

import gc
import math
import tracemalloc
import warnings
from collections import Counter

import numpy as np
import pytest

import assocd
from tests.tracking.scenes import CAMERA, assert_same, lanes, model, run, walkers


@pytest.mark.parametrize("false_alarms", [0, 1, 10, 50])
@pytest.mark.parametrize("pd", [0.5, 0.9, 1])
def test_one_still_target_is_found_and_kept(false_alarms, pd):
    results = run([{"detections": np.array([[50.0, 0]])}] * 500, **model(1, false_alarms, pd))
    assert {tuple(tracks.ids) for tracks in results[12:]} == {(1,)}
    np.testing.assert_allclose(results[-1].positions, [[50, 0]])


@pytest.mark.parametrize("lifetime", [1e2, 1e6, 1e10])
def test_a_latecomer_is_found_even_where_new_targets_are_very_rare(lifetime):
    scans = [{"detections": []}] * 50 + [{"detections": [[50, 0]]}] * 15
    assert run(scans, **model(false_alarms=10, lifetime=lifetime))[-1].ids.tolist() == [1]


def test_forty_targets_at_once():
    places = np.array([[x, y] for x in range(5, 100, 10) for y in range(-18, 25, 12)])
    rng = np.random.default_rng(0)
    tracks = run([{"detections": rng.normal(places)} for _ in range(8)], **model())[-1]
    assert tracks.ids.tolist() == list(range(1, 41))
    assert np.abs(tracks.positions - places[tracks.matches]).max() < 4


@pytest.mark.parametrize(("false_alarms", "pd"), [(0, 0.9), (0, 1), (1, 1)])
@pytest.mark.parametrize("seed", range(3))
def test_a_perfect_sensor(seed, false_alarms, pd):
    scans, _ = lanes(seed, 60, false_alarms, pd)
    reports = Counter(name for tracks in run(scans, **model(1, false_alarms, pd)) for name in tracks.ids.tolist())
    assert reports.keys() == {1, 2, 3}
    assert min(reports.values()) >= 55  # a track that is missed twice running is in doubt


def test_a_sensor_that_was_said_to_be_perfect_may_still_miss_or_mistake():
    scans = [{"detections": rows} for rows in ([[10, 0]], [[10, 0]], [], [[90, 9], [10, 0]], [[10, 0], [40, 0]])]
    for birth_rate in (0, 0.01):
        results = run(scans, **model(1, 0, 1, birth_rate=birth_rate))
        assert all(math.isfinite(tracks.log_likelihood) for tracks in results)
        assert results[1].ids.tolist() == [1]


def test_tracks_start_in_heavy_clutter():
    """A new track's existence is 3e-5 here, far below any threshold that would suit light clutter."""
    rng, region, paths = np.random.default_rng(1), [[-300, 400], [-300, 300]], lanes(0)[1]
    scans = [np.vstack([rng.normal(places), rng.uniform(*np.transpose(region), (300, 2))]) for places in paths]
    tracks = run([{"detections": rows} for rows in [[]] * 5 + scans], **model(1, 300, region=region))[-1]
    assert tracks.ids.tolist() == [1, 2, 3]
    assert np.abs(tracks.positions[tracks.positions[:, 1].argsort()] - paths[-1]).max() < 3


@pytest.mark.parametrize(
    ("second", "epoch", "metre", "origin"),
    [(1_000, 0, 1, 0), (1, 1.7e9, 1, 0), (1e9, 1.7e18, 1e-5, 50), (1 / 3600, 0, 1e3, 6e9)],
)
def test_units_and_origins_do_not_matter(second, epoch, metre, origin):
    scans, _ = lanes(0, false_alarms=5)
    hiding = {"hide_rate": 0.01, "return_rate": 0.2}
    moved = [
        {"detections": origin + metre * each["detections"], "time": epoch + second * each["time"]} for each in scans
    ]
    scaled = model(metre, 5, speed=metre / second, velocity_walk=0.1 * metre / second**1.5, lifetime=100 * second)
    scaled |= {"region": origin + metre * np.array(model()["region"])} | {k: v / second for k, v in hiding.items()}
    for one, other in zip(run(scans, **model(1, 5, **hiding)), run(moved, **scaled)):
        assert (one.ids.tolist(), one.matches.tolist()) == (other.ids.tolist(), other.matches.tolist())
        np.testing.assert_allclose((other.positions - origin) / metre, one.positions, atol=1e-4)
    assert one.ids.size == 3


def test_boxes_in_shares_of_the_image_give_the_same_tracks():
    image = np.array([1920, 1080] * 2)
    shares = [scan | {"detections": scan["detections"] / image} for scan in walkers(0)]
    for one, other in zip(run(walkers(0), **CAMERA), run(shares, boxes={"width": 1, "height": 1})):
        assert one.ids.tolist() == other.ids.tolist()
        np.testing.assert_allclose(other.boxes * image, one.boxes, rtol=1e-9)
    np.testing.assert_allclose(one.boxes, walkers(0)[-1]["detections"][one.matches], atol=6)


@pytest.mark.parametrize("nothing", [[], (), np.empty(0), np.empty((0, 2)), np.empty((0, 5))])
def test_empty_scans_age_the_tracks(nothing):
    results = run([*lanes(0)[0], *[{"detections": nothing}] * 8], **model())
    before = results[29].existence_probabilities * math.exp(-0.01)
    np.testing.assert_allclose(results[30].existence_probabilities, 0.1 * before / (1 - 0.9 * before), rtol=1e-4)
    assert (results[30].matches.tolist(), results[-1].covariances.shape) == ([-1] * 3, (0, 4, 4))


@pytest.mark.parametrize("gap", [2e3, 1e9, 1e300])
def test_after_a_long_gap_tracks_are_gone_and_false_alarms_are_not_confirmed(gap):
    scans, _ = lanes(0, false_alarms=10)
    assert not run([*scans, scans[0] | {"time": gap}], **model(1, 10))[-1].ids.size


@pytest.mark.parametrize("velocity_walk", [0, 0.1])
@pytest.mark.parametrize("gap", [1e6, 1e12, 1e200])
def test_a_long_gap_in_a_longer_life_leaves_a_state_that_can_be_used(gap, velocity_walk):
    fields = model(lifetime=1e300, velocity_walk=velocity_walk, birth_rate=max(0.01 / gap, 1e-100), position_walk=1e-3)
    state = None
    for time in [0, 1, 2, 3, *(gap * np.arange(1, 6))]:
        tracker = assocd.Tracker(**fields, state=state)
        tracks, state = tracker.update([[50, 0]], time), tracker.state
        assert np.isfinite(tracks.covariances).all()


def test_times_in_the_wrong_unit_give_a_warning():
    with pytest.warns(UserWarning, match="too far apart for any track to last: 1000, where lifetime is 100"):
        run([scan | {"time": 1_000 * scan["time"]} for scan in lanes(0)[0]], **model())


def test_a_scan_that_is_sent_twice_counts_once():
    scans, _ = lanes(0, false_alarms=3)
    with pytest.warns(UserWarning, match="repeats an earlier one") as issued:
        twice = run([scan for scan in scans for _ in range(2)], **model(1, 3))
    assert len(issued) == 1
    assert issued[0].filename.endswith("scenes.py")
    assert_same(twice[::2], run(scans, **model(1, 3)))
    assert_same(twice[1::2], twice[::2], but=("warnings", "log_likelihood", "error_estimate"))
    assert all(len(tracks.warnings) == 1 and tracks.log_likelihood == 0 for tracks in twice[1::2])


def test_a_repeat_is_known_after_another_sensors_scan_and_two_sensors_may_agree():
    tracker = assocd.Tracker(**model(sensors=model()["sensors"] * 2))
    results = [tracker.update([[50, 0]], time, sensor=sensor) for time, sensor in ((0, 0), (0, 1), (1, 1))]
    state = tracker.state
    with pytest.warns(UserWarning, match="repeats"):
        again = tracker.update([[50, 0]], 0)
    assert results[1].covariances[0, 0, 0] == pytest.approx(0.5, abs=0.01)
    assert (again.time, again.matches.tolist(), tracker.state) == (1, [-1], state)


def test_a_row_that_is_given_twice_counts_once():
    scans, _ = lanes(0, pd=1)
    doubled = [scan | {"detections": scan["detections"].repeat(2, axis=0)} for scan in scans]
    with pytest.warns(UserWarning, match="given twice was counted once: row 1, and"):
        found = run(doubled, **model())
    expected = run(scans, **model())
    assert_same(found, expected, but=("warnings", "matches"))
    assert found[-1].matches.tolist() == (2 * expected[-1].matches).tolist() == [0, 2, 4]


def test_of_two_equal_rows_the_higher_score_counts():
    with pytest.warns(UserWarning, match="given twice"):
        (tracks,) = run([{"detections": [[5, 5]] * 3, "scores": [0.1, 0.9, 0.9]}], **model())
    assert tracks.matches.tolist() == [1]


def test_detections_outside_the_region_are_used_with_a_warning():
    with pytest.warns(UserWarning, match="most detections lie outside region: 1 of 1"):
        assert run([{"detections": [[500, 0]]}] * 3, **model())[-1].ids.tolist() == [1]
    assert not run([{"detections": [[101, 26]]}, {"detections": [[500, 90], [5, 0]]}], **model())[-1].warnings
    with pytest.warns(UserWarning, match="outside the image"):
        run(walkers(0), boxes={"width": 1, "height": 1})


def test_a_warning_that_is_made_an_error_leaves_the_tracker_unchanged():
    tracker = assocd.Tracker(**model())
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning):
        tracker.update([[5, 5], [5, 5]])
    assert tracker.state is None


@pytest.mark.parametrize("empty", [[50, 60, 50, 90], [50, 60, 90, 60], [90, 90, 50, 60], [0, 0, 0, 0]])
def test_a_box_with_no_area_is_passed_over(empty):
    scans = [{"detections": [empty, *scan["detections"]], "scores": [0.9, *scan["scores"]]} for scan in walkers(0)]
    with pytest.warns(UserWarning, match="no area.*: row 0"):
        found = run(scans, **CAMERA)
    assert_same(found, run(walkers(0), **CAMERA), but=("warnings", "matches"))
    assert sorted(found[-1].matches) == [1, 2, 3]


@pytest.mark.parametrize(("score", "frames"), [(None, 0), (1, 0), (0.9, 0), (0.6, 5)])
def test_boxes_are_tracked_with_any_likely_score(score, frames):
    scans = [scan | {"scores": score and [score] * 3} for scan in walkers(0)]
    assert {tuple(tracks.ids) for tracks in run(scans, **CAMERA)[frames:]} == {(1, 2, 3)}
    assert {tuple(tracks.ids) for tracks in run([{"detections": []}] * 50 + scans, **CAMERA)[56:]} == {(1, 2, 3)}


@pytest.mark.parametrize("size", [(8, 20), (100, 200), (1500, 1000)])
def test_a_newcomer_of_any_size_with_a_score_of_0_6_is_tracked(size):
    scans = [{"detections": []}] * 50 + [{"detections": [[0, 0, *size]], "scores": [0.6]}] * 8
    assert run(scans, **CAMERA)[-1].ids.tolist() == [1]


@pytest.mark.parametrize("step", [[25, 0, 25, 0], [0, 17, 0, 17], [-3, -3, 3, 3]])
def test_a_box_may_move_by_a_good_part_of_its_size_in_each_frame(step):
    scans = [{"detections": [np.array([100, 100, 150, 150]) + frame * np.array(step)]} for frame in range(30)]
    assert {tuple(tracks.ids) for tracks in run(scans, **CAMERA)} == {(1,)}


@pytest.mark.parametrize("every", [2, 5, 15])
@pytest.mark.parametrize("speed", [0, 4])
def test_frames_may_be_skipped(every, speed):
    frames = range(0, 20 * every, every)
    scans = [{"detections": [[100 + speed * k, 300, 180 + speed * k, 520]], "time": k} for k in frames]
    assert {tuple(tracks.ids) for tracks in run(scans, **CAMERA)} == {(1,)}


def test_a_box_that_moves_by_more_than_its_size_needs_a_higher_speed():
    scans = [{"detections": []}] * 20 + [{"detections": [[30 * k, 300, 20 + 30 * k, 320]]} for k in range(30)]
    assert run(scans, **CAMERA, speed=[1.5, 1.5, 0.01, 0.01])[-1].ids.tolist() == [1]


@pytest.mark.parametrize("fields", [CAMERA, model()], ids=["boxes", "points"])
def test_scores_of_0_and_1(fields):
    rows = walkers(0)[0]["detections"][:2] if "boxes" in fields else [[10, 0], [60, 0]]
    with pytest.warns(UserWarning, match="a score of 0 was passed over: row 0"):
        results = run([{"detections": rows, "scores": [0, 1]}] * 20, **fields)
    assert {(*tracks.ids, *tracks.matches) for tracks in results} == {(1, 1)}


def test_a_low_score_continues_a_boxs_track_but_starts_none():
    faint = [scan | {"scores": [0.4] * 3} for scan in walkers(0)]
    assert not run(faint, **CAMERA)[-1].ids.size
    assert run([{"detections": [[0, 0, 9, 9], [20, 20, 29, 29]], "scores": [0.1, 0.9]}], **CAMERA)[0].matches == [1]
    assert sorted(run(walkers(0)[:10] + faint[10:], **CAMERA)[-1].matches) == [0, 1, 2]


def test_a_hidden_box_is_not_shown_and_returns_with_its_id():
    scans = walkers(0, 65)
    for scan in scans[20:60]:
        scan.update({name: value[1:] for name, value in scan.items()})
    results = run(scans, **CAMERA)
    assert [results[frame].ids.tolist() for frame in (19, 30, 64)] == [[1, 2, 3], [2, 3], [1, 2, 3]]


def test_the_covariance_of_a_box_is_that_of_its_corners():
    scan = {"detections": [[0, 0, 10, 20]], "covariances": [np.diag([1.0, 2, 3, 6])]}
    (tracks,) = run([scan], **CAMERA, sensors=[{"noise": 0}])
    expected = [[1, 0, 1, 0], [0, 2, 0, 2], [1, 0, 4, 0], [0, 2, 0, 8]]  # of (left + right) / 2, and right - left
    np.testing.assert_allclose(tracks.covariances[0, :4, :4], expected)
    np.testing.assert_array_equal(tracks.positions, [[5, 10, 10, 20]])


@pytest.mark.parametrize("changes", [{}, {"birth_rate": 0}, {"birth_rate": 0, "lifetime": 1e9}, {"false_alarms": 0}])
def test_the_state_and_the_memory_stay_bounded(changes):
    rng, tracker = np.random.default_rng(0), assocd.Tracker(**model(**{"false_alarms": 3} | changes))

    def longest_state(scans):
        longest = 0
        for _ in range(scans):
            tracker.update(np.vstack([rng.normal([50, 0]), rng.uniform([0, -25], [100, 25], (3, 2))]))
            longest = max(longest, len(tracker.state))
        return longest

    early = longest_state(1_000)
    tracemalloc.start()
    late = longest_state(1_500)
    gc.collect()
    kept, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert late < 1.5 * early
    assert kept < 100_000
