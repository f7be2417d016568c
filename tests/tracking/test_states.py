"""A state is stored data. It goes on exactly, opens in every later release, and is checked like any other input."""

import base64
import copy
import json
import pickle
import zlib
from pathlib import Path

import numpy as np
import pytest

import assocd
from assocd.core.budget import Budget
from assocd.inputs.tracking.models import read_model, shape_model
from assocd.inputs.tracking.states import decode_state, encode_state
from tests.tracking.scenes import CAMERA, assert_same, lanes, model, run, walkers, with_modes

STORED = json.loads((Path(__file__).parents[1] / "cases" / "states.json").read_text())


def state_after(scans, **fields):
    tracker = assocd.Tracker(**fields)
    for scan in scans:
        tracker.update(**scan)
    return tracker.state


def sealed(content, start="4."):
    text = start + base64.urlsafe_b64encode(content).decode()
    return f"{text}.{zlib.crc32(text.encode()):08x}"


@pytest.fixture(scope="module")
def state():
    return state_after(lanes(0, count=10)[0], **model())


@pytest.mark.parametrize(
    ("scans", "fields"),
    [
        (lanes(0, false_alarms=8)[0], model(1, 8, hide_rate=0.01, return_rate=0.1)),
        (lanes(0)[0], model(speed=[1, 0], velocity_walk=0)),
        ([scan | {"classes": [2**62 + 1, -1, 7]} for scan in walkers(0)], CAMERA),
        (lanes(0, false_alarms=8)[0], with_modes(false_alarms=8)),
    ],
    ids=["points", "singular", "boxes", "modes"],
)
def test_restored_at_every_scan_the_tracks_are_the_same(scans, fields):
    results, state = [], None
    for scan in scans:
        tracker = assocd.Tracker(**fields, state=state)
        assert tracker.state == state
        results.append(tracker.update(**scan))
        state = tracker.state
    assert_same(results, run(scans, **fields))
    assert results[-1].ids.size == 3


@pytest.mark.parametrize("case", STORED, ids=[case["name"] for case in STORED])
def test_a_stored_state_opens_and_goes_on(case):
    """The file is never written again. Its targets move in straight lines, so the truth is known."""
    tracker = assocd.Tracker(**case["model"], state=case["state"])
    with pytest.warns(UserWarning, match="repeats"):
        tracks = tracker.update(**case["last_scan"])
    for name, value in case["tracks"].items():
        np.testing.assert_array_equal(getattr(tracks, name), value)
    tracks = [tracker.update(**scan) for scan in case["next_scans"]][-1]
    assert tracks.ids.tolist() == case["next_ids"]
    found = tracks.positions if tracks.boxes is None else tracks.boxes
    np.testing.assert_allclose(found, case["next_scans"][-1]["detections"], atol=0.5)


@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy, lambda tracker: pickle.loads(pickle.dumps(tracker))])
def test_a_copy_goes_its_own_way(clone, state):
    tracker = assocd.Tracker(**model(), state=state, seed=3)
    other = clone(tracker)
    tracks = other.update([[30, 0]])
    assert tracker.state == state
    assert_same([tracker.update([[30, 0]])], [tracks])
    assert b"core.tracking" not in pickle.dumps(tracker)


def test_what_a_caller_does_with_arrays_does_not_reach_the_tracker():
    tracker, detections = assocd.Tracker(**model(false_alarms=0)), np.array([[10.0, 5]])
    tracks, state = tracker.update(detections, classes=[1]), tracker.state
    for array in (detections, *(value for value in vars(tracks).values() if isinstance(value, np.ndarray))):
        array[:] = 7
    assert tracker.state == state


def test_the_model_may_change_where_the_state_still_fits(state):
    wider = model(sensors=[{"noise": 2, "false_alarms": 5}] * 2, region=[[0, 200], [-50, 50]], lifetime=50)
    assert assocd.Tracker(**wider, state=state + "\n").update([[30, 0]], sensor=1).ids.tolist() == [1, 2, 3]
    for other, words in ((model(region=[0, 100]), "points in 1-D"), (CAMERA, "boxes")):
        with pytest.raises(assocd.InvalidProblemError, match=f"holds points in 2-D, but the model is of {words}"):
            assocd.Tracker(**other, state=state)


def assert_refused(http, text, words=""):
    with pytest.raises(assocd.InvalidProblemError, match=f"^/state: .*{words}"):
        assocd.Tracker(**model(), state=text)
    body = json.dumps({"model": model(), "scans": [{"detections": []}], "state": text})
    response = http.post("/v1/tracks", content=body)
    assert (response.status_code, response.json()["errors"][0]["pointer"]) == (422, "/state")


def test_a_state_that_was_cut_or_changed_is_refused(http, state):
    for place in [*range(12), *range(12, len(state), 37), len(state) - 9, len(state) - 1]:
        assert_refused(http, state[:place])
        assert_refused(http, state[:place] + "AB"[state[place] == "A"] + state[place + 1 :])
    for text in (
        state * 2,
        state + "0",
        state.replace(".", ".é", 1),
        state + "\ud800",
        "4." + "A" * 10**6,
        True,
        {"a": 1},
    ):
        assert_refused(http, text)
    assert_refused(http, "6" + state[1:], "has format 6, but this release reads formats 4 and 5")


def test_a_good_checksum_does_not_excuse_the_wrong_length(http, state):
    content = base64.urlsafe_b64decode(state.split(".")[1])
    assert sealed(content) == state
    for changed in (b"", content[:20], content[:-8], content + bytes(8)):
        assert_refused(http, sealed(changed), "is damaged")
    assert_refused(http, sealed(content[:4] + b"\xff" * 4 + content[8:]), "more than the limit of 1,000,000 tracks")
    with pytest.raises(assocd.InvalidProblemError, match="/state: holds more than the limit of 2 tracks"):
        assocd.Tracker(**model(), state=state, limits=assocd.Limits(max_tracks=2))


@pytest.mark.parametrize(
    ("name", "place", "value"),
    [
        *[(name, None, value) for name in ("time", "undetected") for value in (np.nan, np.inf)],
        ("undetected", None, -1.0),
        *[("next_id", None, value) for value in (0, 2, 2**63 - 1)],
        *[("ids", 0, value) for value in (-1, 2, 10**6)],
        ("matches", 0, -2),
        *[(name, 0, value) for name in ("existences", "visibilities", "floors") for value in (-0.1, 1.1, np.nan)],
        ("floors", 0, 0),
        ("means", (0, 0, 1), np.inf),
        ("covariances", (0, 0, 0, 0), -1e-9),
        ("covariances", (0, 0, 0, 0), 0),
        ("covariances", (0, 0, 1, 0), 50),
    ],
)
def test_a_good_checksum_does_not_excuse_an_impossible_value(http, state, name, place, value):
    opened = decode_state(state, read_model(shape_model(model())), Budget(assocd.Limits()))
    if place is None:
        opened = opened._replace(**{name: value})
    else:
        getattr(opened.tracks, name)[place] = value
    assert_refused(http, encode_state(opened), "is damaged")


def test_a_state_with_modes_is_checked_too(http):
    state = state_after(lanes(0, count=10)[0], **with_modes())
    content = base64.urlsafe_b64decode(state.split(".")[1])
    for changed in (b"", content[:-8], b"\0" + content[1:], b"\3" + content[1:], b"\xff" + content[1:]):
        assert_refused(http, sealed(changed, "5."), "is damaged")
    for weights in ([0, 0], [0.7, 0.7], [2, -1]):
        opened = decode_state(state, read_model(shape_model(model())), Budget(assocd.Limits()))
        opened.tracks.weights[0] = weights
        assert_refused(http, encode_state(opened), "modes do not sum to 1")


@pytest.mark.parametrize("fields", [model(), with_modes()], ids=["one mode", "two"])
def test_any_bytes_under_a_good_checksum_give_tracks_or_a_refusal(fields):
    state = state_after(lanes(0, count=10)[0], **fields)
    rng, content, outcomes = np.random.default_rng(0), base64.urlsafe_b64decode(state.split(".")[1]), set()
    for _ in range(3_000):
        changed = bytearray(content)
        changed[rng.integers(len(content))] = rng.choice([0, 0x7F, 0xFF, rng.integers(256)])
        try:
            tracker = assocd.Tracker(**fields, state=sealed(changed, state[:2]))
            results = tracker.predict(11), tracker.update([[30, 0], [31, 1], [30, 15]], 11)
        except assocd.InvalidProblemError:
            outcomes.add("refused")
        else:
            assert all(np.isfinite(each.positions).all() and np.isfinite(each.covariances).all() for each in results)
            outcomes.add("tracked")
    assert outcomes == {"refused", "tracked"}
