"""Each odd body must give the very bytes that its clean form gives."""

import gzip
import json
import math
import sys

import pytest

from assocd.core.budget import Budget
from assocd.core.errors import InvalidJsonError, InvalidProblemError, TooLargeError
from assocd.pipeline.jobs import Job
from assocd.pipeline.routes import BATCH, SOLVE
from assocd.wire import leniency
from assocd.wire.limits import RequestLimits


def reply(body, route=SOLVE, **limits):
    body = body if isinstance(body, bytes) else json.dumps(body).encode()
    return Job(body, route, RequestLimits(**limits)).run(Budget(RequestLimits(**limits)))


def scene(means, covariances, measurements, **rest):
    given = {"means": means, "covariances": covariances, "measurements": measurements}
    return {"gaussian": given | {"detection_probability": 0.9, "clutter_density": 0.1} | rest}


def edges(tracks, measurements, weights, **rest):
    counts = {"track_count": 2, "measurement_count": 2}
    return {"edges": {"tracks": tracks, "measurements": measurements, "weights": weights}} | counts | rest


ONE, EYE = {"weights": [[2]]}, [[1, 0], [0, 1]]
DENSE = {"weights": [[2, 3], [1, 4]], "track_ids": ["é", 'a":b']}
LOG = {"weights": [[0, -1e300]], "scale": "log"}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress, lambda raw: gzip.compress(raw[:9]) + gzip.compress(raw[9:])])
def test_encodings_and_gzip(encoding, pack):
    assert reply(pack(json.dumps(DENSE, ensure_ascii=False, separators=(" ,", " : ")).encode(encoding))) == reply(DENSE)


@pytest.mark.parametrize(
    "spelling", ["-Infinity", "-Inf", "-inf", '"-Infinity"', '"-Inf"', '"-inf"', '["-Inf"]', "-1e999"]
)
def test_infinities(spelling):
    assert reply(f'{{"weights": [[0, {spelling}]], "scale": "log"}}'.encode()) == reply(LOG)
    body = json.dumps(edges([0], [0], ["?"], scale="log", miss_weights=[0, 0], track_ids=["inf", "nan"]))
    assert reply(body.replace('"?"', spelling).encode()) == reply(body.replace('"?"', "-1e300").encode())


@pytest.mark.parametrize(
    ("odd", "clean"),
    [
        ({"weights": [2, 3], "track_ids": "a"}, {"weights": [[2, 3]], "track_ids": ["a"]}),
        ({"weights": [2, 3], "clutter_weights": 2}, {"weights": [[2], [3]], "clutter_weights": [2]}),
        ({"weights": [2, 3], "layout": "miss_diagonal"}, {"weights": [[2, 3]], "layout": "miss_last"}),
        ({"weights": [2, 3], "layout": "MissFirst", "track_count": 2}, {"weights": [[2], [3]], "layout": "miss_first"}),
        (
            {"weights": [0, 3], "layout": "JPDA_EVENTS", "track_count": 1},
            {"weights": [[0, 3]], "layout": "jpda_events"},
        ),
        ({"weights": [None, None], "measurement_count": 0}, {"weights": [[], []]}),
        ({"weights": [[[2], [3]]], "clutter_weights": [[1], [2]]}, {"weights": [[2, 3]], "clutter_weights": [1, 2]}),
        ({"weights": [[2, 3]], "clutter_weights": [[1, 2]]}, {"weights": [[2, 3]], "clutter_weights": [1, 2]}),
        (
            ONE | {"method": ["BP"], "include_clusters": [True], "max_iterations": [5.0]},
            ONE | {"method": "bp", "include_clusters": True},
        ),
        (ONE | {"tolerance": [], "miss_weights": {}, "edges": None, "gaussian": {}}, ONE),
        (
            ONE | {"track_ids": 235_000_001, "measurement_ids": [7.0]},
            ONE | {"track_ids": ["235000001"], "measurement_ids": ["7"]},
        ),
        ({"weights": None, "track_count": 0, "measurement_count": 2}, {"weights": [], "measurement_count": 2}),
        (ONE | {"edges": dict.fromkeys(["tracks", "measurements", "weights"])}, ONE),
        (edges([1], [0], [3]) | {"weights": []}, edges([1], [0], [3])),
        (
            {"weights": [[None, 1], [1, 2]], "layout": "jpda_events"},
            {"weights": [[0, 1], [1, 2]], "layout": "jpda_events"},
        ),
        ({"weights": [{"value": [2, 3], "Count": 2}]}, {"weights": [[2, 3]]}),
        (edges(0, 0, 0) | {"edges": [edges(i, 0, i + 2)["edges"] for i in (1, 0)]}, edges([1, 0], [0, 0], [3, 2])),
        (edges(0, 0, 0) | {"edges": []}, edges([], [], [])),
        (edges(1, 0.0, 3), edges([1], [0], [3])),
        (edges([[1], [0]], [[0, 1]], [[3], [4]], track_count=[2]), edges([1, 0], [0, 1], [3, 4])),
        (edges(None, None, None), edges([], [], [])),
        (edges(0, 0, 0) | {"edges": {}}, edges([], [], [])),
        (scene([0, 0], EYE, [1, 0]), scene([[0, 0]], [EYE], [[1, 0]])),
        (scene([0, 0], [EYE], [[1, 0], [0, 2]]), scene([[0, 0]], [EYE], [[1, 0], [0, 2]])),
        (scene([0, 3], [1, 2], [1, 0]), scene([[0], [3]], [[[1]], [[2]]], [[1], [0]])),
        (scene([0, 3], [1, [[2]]], [1, 0]), scene([[0], [3]], [[[1]], [[2]]], [[1], [0]])),
        (
            scene(0, 1, [0, 1], track_classes=0, measurement_classes=[0, 1], class_weights=[True, False]),
            scene([[0]], [[[1]]], [[0], [1]], track_classes=[0], measurement_classes=[0, 1], class_weights=[[1, 0]]),
        ),
        (
            scene(0, 1, 3, periods=4, measurement_covariances=1),
            scene([[0]], [[[1]]], [[3]], periods=[4], measurement_covariances=[[[1]]]),
        ),
        (
            scene([0, 0], EYE, [1, 0], measurement_covariances=EYE),
            scene([[0, 0]], [EYE], [[1, 0]], measurement_covariances=[EYE]),
        ),
        (
            scene(0, 1, 1, clutter_density=[0.2], existence_probabilities=0.5),
            scene([[0]], [[[1]]], [[1]], clutter_density=0.2, existence_probabilities=[0.5]),
        ),
        (scene(None, None, [1, 2]) | {"measurement_count": 1}, scene([], [], [[1, 2]])),
        (scene([], [], [1, 2], periods=0), scene([], [], [[1], [2]])),
        (scene([[0, 0]], [EYE], None, periods=None), scene([[0, 0]], [EYE], [])),
    ],
)
def test_one_reading_is_accepted(odd, clean):
    assert reply(odd) == reply(clean)
    assert reply({"problems": odd}, BATCH) == b'{"results":[{"result":%b}]}' % reply(clean)


@pytest.mark.parametrize(
    ("body", "hint"),
    [
        ({"weights": [2, 3]}, "give track_count"),
        ({"weights": [2, 3], "layout": "miss_first"}, "give track_count"),
        ({"weights": [2, 3, 1, 4], "miss_weights": [1, 1]}, "list of rows"),
        ({"weights": [None, None], "track_count": 2}, "NaN and for either infinity"),
        ({"weights": [[1, 1]], "miss_weights": [None]}, "NaN and for either infinity"),
        ({"weights": [[1], [1]], "miss_weights": [0.5]}, "a value for each track"),
        (ONE | {"miss_weights": []}, "leave it out"),
        ({"weights": 2, "miss_weights": None, "scale": "log"}, "absent or minus infinity"),
        ({"weights": None}, "exactly one of"),
        (scene(["0 0"], [EYE], [[1, 2]]), "-Depth"),
        (json.dumps(ONE), "encoded as JSON twice"),
        ({"weights": [[1, "NA"]]}, "nan is not a weight"),
        ({"weights": [[1, "Inf"]]}, "inf is not a weight"),
        ({"weights": [[1, "2"]]}, "without quotes"),
        ({"weights": [[True]]}, "must be a number"),
        ({"weights": [[1], 2]}, "must be a list"),
        (ONE | {"method": "BPP"}, "did you mean 'bp'"),
        (ONE | {"tolerance": [1, 2]}, "must be a number"),
        (ONE | {"track_ids": [1e18]}, "must be a string"),
        (ONE | {"track_ids": ["\ud800"]}, "/track_ids/0"),
        (ONE | {"\ud800": 1}, "unknown field"),
        (edges([0.5], [0], [1]), "whole number"),
        (edges([0], [0], [None]), "NaN and for either infinity"),
        (scene([], [], [1, 2]), "give measurement_count"),
        (scene([0, 0], [1, [0.5], 0.5, 1], [0, 1]), "/gaussian/covariances"),
        (scene([0, True], EYE, [1, 2]), "/gaussian/means/1: must be a number"),
        (scene([0, 0], EYE, [1, None]), "/gaussian/measurements/1: is null"),
        (scene([[0, 0]], [EYE], [1, 2, 3, 4]), "list of rows"),
        (scene(0, 1, 1, detection_probability=[0.5, 0.5]), "belongs in detection_probabilities"),
        (b'{"weights": [[1]], "weights": [[2]]}', "given twice"),
        (b'{"edges": {"tracks": [], "tracks": [], "measurements": [], "weights": []}}', "given twice"),
        ([[1, 2]], "a problem is an object"),
        ({"problems": [ONE]}, "/v1/marginals/batch"),
    ],
)
def test_two_readings_or_none_are_refused_with_a_hint(body, hint):
    with pytest.raises(InvalidProblemError) as caught:
        reply(body)
    assert hint in caught.value.detail


# From Python 3.13, `json` points at a trailing comma itself, and not at the bracket after it.
AT_COMMA = sys.version_info >= (3, 13)


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (b"", "empty"),
        (b'{"weights":\n [[1, 2],]}', f"line 2, column {9 if AT_COMMA else 10}"),
        (b'{"weights": [[-inf, -inf,]]}', f"line 1, column {25 if AT_COMMA else 26}"),
        (b'{"weights": [[1', "cut short"),
        (b'{"track_ids": ["\xe9"]}', "byte 16"),
        (b"[" * 100_000, "nested too deeply"),
        (b"1" * 5000, "thousands of digits"),
        (gzip.compress(b"{}")[:-4], "cut short"),
        (b"\x1f\x8b" + b"damage", "damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_json(body, cause):
    with pytest.raises(InvalidJsonError, match=cause):
        reply(body)


def test_the_size_limit_applies_after_gzip():
    body = json.dumps(ONE).encode().ljust(500_000)
    assert reply(gzip.compress(body), max_body_bytes=500_000) == reply(ONE)
    with pytest.raises(TooLargeError, match="expands to"):
        reply(gzip.compress(body), max_body_bytes=499_999)


def test_clean_requests_never_reach_the_lenient_path(monkeypatch):
    for name in ("parse", "expand", "without_row_names", "as_list"):
        monkeypatch.delattr(leniency, name)
    problems = [ONE | {"tolerance": None}, edges([0], [1], [math.e]), scene([[0]], [[[1]]], [[1]], periods=None)]
    expected = [{"result": json.loads(reply(problem))} for problem in problems]
    assert json.loads(reply({"problems": problems}, BATCH))["results"] == expected


def test_too_many_rows_are_refused_before_they_are_checked():
    with pytest.raises(TooLargeError, match="ASSOCD_MAX_TRACKS"):
        reply({"weights": [["not a number"]] * 4}, max_tracks=3)
    measurements_in_rows = {"weights": [[1, 1]] * 4, "layout": "jpda_events"}
    assert reply(measurements_in_rows, max_tracks=3, max_measurements=3) == reply(measurements_in_rows)


@pytest.mark.parametrize(
    "edges",
    [
        [{"tracks": 0, "measurements": 0, "weights": 3, "_row": "A"}],
        {"tracks": [0], "measurements": [0], "weights": [3], "_row": ["A"]},
    ],
)
def test_the_row_names_of_jsonlite(http, edges):
    problem = {"edges": edges, "track_count": 1, "measurement_count": 1, "_row": "scan 1"}
    (entry,) = http.post("/v1/marginals/batch", json={"problems": [problem]}).json()["results"]
    assert entry["result"]["edges"]["probabilities"] == [0.75]
