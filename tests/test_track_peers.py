"""The scores, recordings and rivals that `make bench-tracks` sets beside `Tracker`."""

from functools import partial

import numpy as np
import pytest

from benchmarks.tracks import mot, nearest, recordings, stonesoup, tuning
from benchmarks.tracks.scores import Report, idf1, rms_gospa, squared_gospa

MODEL = {
    "region": [[0, 100], [0, 100]],
    "speed": 2,
    "velocity_walk": 0.1,
    "lifetime": 100,
    "initial_count": 1,
    "sensors": [{"noise": 1, "detection_probability": 0.9, "false_alarms": 2}],
}


def on_a_line(places):
    """A report of tracks on the first axis, from their places by id."""
    return Report(np.array(list(places), int), np.outer(list(places.values()), [1.0, 0]))


@pytest.mark.parametrize(
    ("targets", "tracks", "square"),
    [
        ([], [], 0),
        ([0], [], 50),
        ([], [0, 1], 100),
        ([0], [3], 9),
        ([0], [11], 100),
        ([0, 3], [2, 5], 8),  # pairing the nearest first would give 26
        ([0, 20], [4, 50, 70], 16 + 3 * 50),
    ],
)
def test_gospa_by_hand(targets, tracks, square):
    assert squared_gospa(np.outer(targets, [1.0, 0]), np.outer(tracks, [1.0, 0]), 10) == pytest.approx(square)


def test_gospa_is_averaged_as_a_square():
    assert rms_gospa([on_a_line({0: 0})] * 2, [on_a_line({5: 3}), on_a_line({})], 10) == pytest.approx((59 / 2) ** 0.5)


@pytest.mark.parametrize(
    ("reports", "share"),
    [
        ([{7: 1, 3: 21}] * 4, 1),
        ([{7: 0, 3: 20}] * 3 + [{7: 20, 3: 0}], 2 * 6 / 16),
        ([{7: 0}] * 2 + [{8: 0}] * 2, 2 * 2 / 12),
        ([{7: 0, 3: 26, 4: 50}] * 4, 2 * 4 / 20),
        ([{}] * 4, 0),
    ],
    ids=["right", "swapped", "broken", "astray", "none"],
)
def test_idf1_by_hand(reports, share):
    assert idf1([on_a_line({0: 0, 1: 20})] * 4, list(map(on_a_line, reports)), 5) == pytest.approx(share)


@pytest.mark.parametrize("rival", tuning.RIVALS)
def test_a_rival_follows_a_plain_target_until_it_ends(rival):
    make, rules, _ = tuning.RIVALS[rival]
    tracker, rng, ids = make(MODEL, rules), np.random.default_rng(0), set()
    for time in range(20):
        place, alarm = np.array([10 + 2 * time, 20 + time]), rng.uniform([0, 60], [100, 100])
        tracks = tracker.update(np.array([alarm] if time == 12 else [alarm, rng.normal(place, 0.5)]), time)
        if time >= 4:
            np.testing.assert_allclose(tracks.positions, [place], atol=1.5)
            ids |= set(tracks.ids)
    assert len(ids) == 1
    for time in range(20, 30):
        tracks = tracker.update(np.empty((0, 2)), time)
    assert tracks.positions.shape == (0, 2)


def test_the_search_improves_bad_rules():
    runs, bad = [recordings.meeting(0)], nearest.Rules(delete=-1, ceiling=1)
    found = tuning.search(nearest.NearestNeighbour, bad, {"ceiling": (1, 5), "delete": (-12, -1)}, runs)
    after, before = (recordings.score(partial(nearest.NearestNeighbour, rules=each), runs)[0] for each in (found, bad))
    assert after < before / 2


@pytest.mark.parametrize("rival", [nearest, stonesoup], ids=["nearest", "stonesoup"])
def test_every_scene_has_rules_that_the_search_can_reach(rival):
    assert set(recordings.scenes()) <= set(rival.TUNED)
    assert all(
        value in rival.CHOICES[field] for each in rival.TUNED.values() for field, value in each._asdict().items()
    )


@pytest.mark.parametrize(("scene", "file"), [("crowd", "ucy-students.csv"), ("n20_s4", "bouncing/n20_s4.json")])
def test_nearest_neighbour_follows_most_targets_in_outside_data(data_file, scene, file):
    data_file(file)
    make = partial(nearest.NearestNeighbour, rules=nearest.TUNED[scene])
    assert recordings.score(make, recordings.for_scoring(scene, range(500, 502)))[1] > 0.55


def test_a_video_keeps_its_empty_frames_and_gives_corners(tmp_path):
    (tmp_path / "seqinfo.ini").write_text("[Sequence]\nimWidth=640\nimHeight=480\nseqLength=3\n")
    (tmp_path / "det.txt").write_text("2,-1,10,20,30,40,0.5\n")
    video = mot.read_video(tmp_path)
    assert [frame.boxes.tolist() for frame in video.frames] == [[], [[10, 20, 40, 60]], []]
    assert (video.width, video.height, video.frames[1].scores.tolist()) == (640, 480, [0.5])
