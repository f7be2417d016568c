"""POST /v1/tracks and the Python clients give what a tracker in process gives, under the rules of the other routes."""

import asyncio
import gzip
import json
import subprocess
import sys

import cbor2
import numpy as np
import pytest

import assocd
from assocd.client import AsyncClient, Client
from assocd.core.budget import Budget, Interrupted
from assocd.pipeline.jobs import Job
from assocd.pipeline.routes import TRACKS
from assocd.wire.encoding import to_cbor, to_json
from assocd.wire.limits import RequestLimits
from assocd.wire.reader import read_packed
from assocd.wire.tracks import write_request
from tests.clocks import LeapingClock, WorkClock
from tests.servers import KEY
from tests.tracking.scenes import CAMERA, assert_same, lanes, model, run, walkers, with_modes

ROUTE = "/v1/tracks"
CLASSES = [2**63 - 1, 2**63 - 2, -1]
SCENES = {
    "points": (lanes(0, false_alarms=8)[0], model(1, 8)),
    "boxes": ([{"detections": []}] + [scan | {"classes": CLASSES} for scan in walkers(0)], CAMERA),
    "one axis": (
        [{"detections": [5 + time, 40], "covariances": [1, 2], "sensor": time % 2} for time in range(6)],
        model(region=[0, 100], sensors=[assocd.SensorModel(noise=0, false_alarms=2)] * 2),
    ),
    "modes, angles and late scans": (
        [{"detections": [], "sensor": 1, "time": -1}, {"detections": [], "time": -1}]
        + [
            scan | {"origin": [3, time], "heading": 0.1}
            for time in range(6)
            for scan in (
                {"detections": [[40, 0.2], [41, 0.2], [60 + time, -0.3]], "time": time},
                {"detections": [0.2], "covariances": [1e-4], "sensor": 1, "time": time - 0.5},
            )
        ],
        with_modes(
            max_delay=1,
            sensors=[
                {"kind": "range_bearing", "noise": [1, 0.02], "false_alarms": 1, "max_range": 90, "resolution": 2},
                assocd.SensorModel(kind="bearing", noise=0.01, false_alarms=1, field_of_view=2),
            ],
        ),
    ),
    "sampled": (
        [{"detections": points} for points in np.random.default_rng(0).normal(10, 2, (3, 30, 2))],
        model(initial_count=30),
    ),
}


@pytest.fixture
def client(server):
    with Client(server.url) as connected:
        yield connected


def answer(document, **limits):
    return json.loads(Job(to_json(document), TRACKS, settings := RequestLimits(**limits)).run(Budget(settings)))


@pytest.mark.parametrize(("scans", "fields"), SCENES.values(), ids=SCENES)
def test_served_tracks_are_the_same_however_the_scans_are_sent(server, client, scans, fields):
    async def in_two_requests():
        async with AsyncClient(server.url) as connected:
            first = await connected.update_tracks(fields, scans[:2], seed=5)
            return first.results + (await connected.update_tracks(fields, iter(scans[2:]), first.state, seed=5)).results

    expected = run(scans, **fields, seed=5)
    assert_same(run(scans, **fields, seed=5, client=client), expected)
    assert_same(client.update_tracks(fields, scans, seed=5).results, expected)
    assert_same(asyncio.run(in_two_requests()), expected)
    assert expected[-1].ids.size


def test_a_tracker_moves_between_a_process_and_a_server(client):
    (scans, fields), state, results = SCENES["points"], None, []
    for scan in scans:
        tracker = assocd.Tracker(**fields, state=state, client=client if scan["time"] % 2 else None)
        results.append(tracker.update(**scan))
        state = tracker.state
    assert_same(results, run(scans, **fields))
    assert_same([tracker.predict(31)], [assocd.Tracker(**fields, state=state).predict(31)])
    with pytest.warns(UserWarning, match="repeats"):
        tracker.update(**scans[-1])


def test_a_tracker_with_a_client_loads_no_numba(server):
    code = f"""
import sys, assocd, assocd.client
tracker = assocd.Tracker(**{model()}, client=assocd.client.Client(sys.argv[1]), time_limit_ms=60_000)
print([tracker.update([[5, 5]]).ids.size for _ in range(2)], tracker.predict(3).ids, "numba" in sys.modules)"""
    assert subprocess.check_output([sys.executable, "-c", code, server.url], text=True) == "[0, 1] [1] False\n"


@pytest.mark.parametrize(("scans", "fields"), SCENES.values(), ids=SCENES)
def test_cbor_gzip_and_a_readers_packing_give_the_same_answer(http, scans, fields):
    document = write_request(fields, scans, None, {})
    expected = http.post(ROUTE, content=to_json(document)).json()
    for body in (to_cbor(document), cbor2.dumps(json.loads(to_json(document))), gzip.compress(to_json(document))):
        assert http.post(ROUTE, content=body).json() == expected
    binary = http.post(ROUTE, content=to_json(document), headers={"Accept": "application/cbor"})
    assert (binary.headers["content-type"], cbor2.loads(binary.content)["state"]) == (
        "application/cbor",
        expected["state"],
    )
    packed = read_packed(to_json(document), TRACKS.decoder, RequestLimits())
    chunks, _ = TRACKS.solve(packed, Job(b"", TRACKS, RequestLimits())._format, Budget(RequestLimits()), 0)
    assert json.loads(b"".join(chunks)) == expected


@pytest.mark.parametrize("as_cbor", [False, True])
def test_a_large_request_gives_the_same_tracks(client, monkeypatch, as_cbor):
    monkeypatch.setattr("assocd.client._FEW_NUMBERS", 0 if as_cbor else 10**9)
    rng, fields = np.random.default_rng(0), model(region=[[0, 1e4]] * 2)
    places = rng.uniform(0, 1e4, (4_000, 2))
    scans = [{"detections": rng.normal(places), "classes": 2**62 + np.arange(4_000)} for _ in range(3)]
    first, expected = client.update_tracks(fields, scans[:2]), run(scans, **fields)
    assert_same(first.results + client.update_tracks(fields, scans[2:], first.state).results, expected)
    assert expected[-1].classes.tolist() == scans[0]["classes"][expected[-1].matches].tolist()
    assert expected[-1].ids.size == 4_000


def test_a_request_as_matlab_writes_it(http):
    clean = {
        "model": model(region=[[0, 100]], speed=[1]),
        "scans": [{"detections": [[5]], "scores": [0.9], "covariances": [[[2]]], "classes": [3]}],
    }
    scan = {"detections": 5, "scores": 0.9, "covariances": 2, "classes": 3.0, "time": [], "sensor": None}
    odd = {
        "model": model(region=[0, 100], sensors=model()["sensors"][0], boxes=[], position_walk=[]),
        "scans": scan,
        "state": [],
    }
    assert http.post(ROUTE, json=odd).json() == http.post(ROUTE, json=clean).json()
    unset = {"detections": [[5]], "scores": [], "classes": [], "covariances": []}
    assert (
        http.post(ROUTE, json=clean | {"scans": [unset]}).json()
        == http.post(ROUTE, json=clean | {"scans": [{"detections": [[5]]}]}).json()
    )
    assert http.post(ROUTE, json=clean).json()["results"][0]["classes"] == [3]


@pytest.mark.parametrize(
    ("changes", "pointer", "words"),
    [
        ({"model": None}, "/model", "is missing"),
        ({"model": 3}, "/model", "must be an object"),
        ({"scans": None}, "/scans", "is missing"),
        ({"scans": []}, "/scans", "give at least one"),
        ({"scans": [[[1, 2]]]}, "/scans/0", "must be an object"),
        ({"scans": [{"detections": []}, {}]}, "/scans/1/detections", "is missing"),
        ({"scans": [{"detections": [[1, None]]}]}, "/scans/0/detections/0/1", "is null, which encoders write for NaN"),
        ({"scans": [{"detections": [[1, "2"]]}]}, "/scans/0/detections/0/1", "without quotes"),
        ({"scans": [{"detections": [[1, True]]}]}, "/scans/0/detections/0/1", "must be a number"),
        ({"scans": [{"detections": [], "time": "NaN"}]}, "/scans/0/time", "not nan"),
        ({"scans": [{"detections": [], "time": time} for time in (2, 1)]}, "/scans/1/time", "before the last"),
        ({"scans": [{"detections": [], "time": "2024-01-01"}]}, "/scans/0/time", "give seconds since"),
        ({"scans": [{"detections": [1, 2], "classes": [1.2345e18]}]}, "/scans/0/classes/0", "must be a whole number"),
        ({"weights": [[1]]}, "/weights", "goes to /v1/marginals"),
        ({"scans": [{"measurements": []}]}, "/scans/0/measurements", "detections"),
        ({"detections": []}, "/detections", "it belongs in one of the scans"),
        ({"posterior": "set"}, "/posterior", "it belongs in the model"),
        ({"time_limit_ms": -1}, "/time_limit_ms", "above 0"),
        ({"method": "best"}, "/method", "is not known"),
    ],
)
def test_a_bad_request(http, changes, pointer, words):
    response = http.post(ROUTE, json={"model": model(), "scans": [{"detections": []}]} | changes)
    assert (response.status_code, response.json()["errors"][0]["pointer"]) == (422, pointer)
    assert words in response.json()["detail"]


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        ({"max_batch_problems": 29}, "/scans: more than the limit of 29 scans"),
        ({"max_measurements": 50}, "/scans: together they pass the limit of 50 measurements"),
        ({"max_assignment_entries": 100}, "/scans: the covariances of their tracks pass"),
    ],
)
def test_size_limits_apply_to_all_scans_together(limits, words):
    scans, _ = lanes(0)
    assert len(answer(write_request(model(), scans[:2], None, {}), **limits)["results"]) == 2
    with pytest.raises(assocd.TooLargeError, match=words):
        answer(write_request(model(), scans, None, {}), **limits)


def test_a_key_is_needed(locked_server):
    with Client(locked_server.url) as stranger, pytest.raises(assocd.UnauthorizedError):
        assocd.Tracker(**model(), client=stranger).update([])
    with Client(locked_server.url, api_key=KEY) as friend:
        assert assocd.Tracker(**model(), client=friend).update([]).time == 0


def test_requests_and_clusters_are_counted(server, client):
    names = f'assocd_requests_total{{route="{ROUTE}",status="200"}}', 'assocd_clusters_total{method="exact"}'
    before = [server.metric(name) for name in names]
    client.update_tracks(model(), [{"detections": [[5, 5], [50, 5]]}] * 3)
    server.wait_for(lambda: [server.metric(name) for name in names] == [before[0] + 1, before[1] + 4])


def test_a_job_that_is_interrupted_gives_the_same_answer_when_run_again():
    document, limits = write_request(model(), lanes(0)[0], None, {}), RequestLimits()
    job = Job(to_json(document), TRACKS, limits)
    with pytest.raises(Interrupted):
        job.run(Budget(limits, 3_000_000))
    assert json.loads(job.run(Budget(limits))) == answer(document)


def test_scans_share_a_time_limit(monkeypatch):
    clock, (scans, fields) = WorkClock(monkeypatch), SCENES["sampled"]
    document = write_request(fields, scans * 2, None, {"time_limit_ms": 60, "target_error": 1e-4})
    found, milliseconds = clock.time(lambda: answer(document))
    assert [tracks["time_limit_reached"] for tracks in found["results"]] == [False] + [True] * 5
    assert 30 < milliseconds <= 66
    assert len(found["results"][-1]["ids"]) > 20


def test_wherever_time_runs_out_a_tracker_answers_or_is_unchanged(monkeypatch):
    clock, (scans, fields), outcomes = LeapingClock(monkeypatch), SCENES["points"], set()
    tracker = assocd.Tracker(**fields, time_limit_ms=10)
    assert [tracker.update(**scan).time_limit_reached for scan in scans[:10]] == [False] * 10
    state = tracker.state
    clock.leap(None)
    tracker.update(**scans[10])
    for look in range(1, clock.reads + 1):
        tracker = assocd.Tracker(**fields, state=state, time_limit_ms=10)
        clock.leap(look, 1_000)
        try:
            outcomes.add(tracker.update(**scans[10]).time_limit_reached)
        except assocd.DeadlineExceededError:
            outcomes.add("refused")
            assert tracker.state == state
    assert outcomes == {"refused", True, False}
