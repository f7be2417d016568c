"""Every form and encoding over HTTP gives the answer of `assocd.solve`."""

import json
import runpy

import cbor2
import numpy as np
import pytest

import assocd
from assocd.wire.documents import encode_result
from tests.manual import ROOT, blocks
from tests.problems import FORMS, plain, with_arrays_as
from tests.servers import ROUTE, SMALL


def expected(problem):
    return json.loads(encode_result(assocd.solve(**problem)))


def as_matlab(value):
    """jsonencode drops the levels of length 1 from a vector, and writes a list of one struct as that struct."""
    if isinstance(value, dict):
        return {name: as_matlab(part) for name, part in value.items()}
    if isinstance(value, np.ndarray):
        return (value.squeeze() if value.size == max(value.shape) else value).tolist()
    if isinstance(value, list):
        return as_matlab(value[0]) if len(value) == 1 else [as_matlab(part) for part in value]
    return value


@pytest.mark.parametrize("encode", [json.dumps, cbor2.dumps])
def test_alone_and_in_a_batch(http, encode):
    answers = [expected(problem) for problem in FORMS.values()]
    assert [http.post(ROUTE, content=encode(plain(each))).json() for each in FORMS.values()] == answers
    batch = http.post(f"{ROUTE}/batch", content=encode(plain({"problems": list(FORMS.values())})))
    assert [entry["result"] for entry in batch.json()["results"]] == answers


def one_track(size, sensors):
    sensor = {
        "measurements": np.array([[0.5]]),
        "measurement_matrix": np.ones((1, size)),
        "noise_covariance": np.array([[2.0]]),
        "detection_probability": 0.9,
        "clutter_density": 0.1,
    }
    return {"multisensor": {"means": np.ones((1, size)), "covariances": [np.eye(size)], "sensors": [sensor] * sensors}}


def sets(*measurements):
    part = {"tracks": [0] * len(measurements), "measurements": list(measurements), "weights": [2] * len(measurements)}
    return {"hypotheses": part, "miss_weights": [1], "measurement_count": 3}


@pytest.mark.parametrize(
    "problem",
    [
        FORMS["hypotheses"],
        FORMS["multisensor"],
        FORMS["mixtures"],
        FORMS["modes_and_angles"],
        *(one_track(size, sensors) for size in (1, 2) for sensors in (1, 2)),
        *(sets(*each) for each in ([[1]], [[0, 2]], [[]], [[0], [2]], [[0], [], [1, 2]])),
    ],
)
def test_as_matlab_collapses_them(http, problem):
    assert http.post(ROUTE, json=as_matlab(problem)).json() == expected(with_arrays_as(np.array, problem))


@pytest.mark.parametrize(
    ("accept", "media_type"),
    [
        ("application/cbor", "cbor"),
        ("Application/CBOR, application/json", "cbor"),
        ("application/json;q=0.5, application/cbor", "cbor"),
        ("application/json, application/cbor", "json"),
        ("application/cbor; q=0", "json"),
        ("application/cbor-seq", "json"),
        ("*/*", "json"),
        ("application/cbor;q=0.5, */*", "json"),
        ("application/cbor;q=0.5, application/*;q=0.6, */*;q=0.1", "json"),
        ("application/cbor;q=0.5, application/*;q=0.4, */*", "cbor"),
        ("application/cbor;q=0.5, application/json;q=0.1, */*", "cbor"),
        ("*/*, application/cbor", "cbor"),
    ],
)
def test_accept_chooses_the_answers_encoding(http, accept, media_type):
    response = http.post(ROUTE, json=SMALL, headers={"Accept": accept})
    assert response.headers["Content-Type"] == f"application/{media_type}"
    assert {"json": json.loads, "cbor": cbor2.loads}[media_type](response.content)["exact"] is True
    assert media_type in http.get("/v1/info").json()["encodings"]


def test_the_example_in_cbor(server):
    marginals_of = runpy.run_path(str(ROOT / "examples/call_in_cbor.py"))["marginals_of"]
    assert marginals_of([[4, 1], [2, 3]], server.url) == pytest.approx(np.array([[16, 3], [4, 15]]) / 25)
    with pytest.raises(RuntimeError, match="negative"):
        marginals_of([[-1]], server.url)


def test_the_examples_in_the_manual(server):
    names = {}
    for code in blocks("docs/clients.md", "python"):
        exec(code.replace("http://127.0.0.1:8000", server.url), names)
    assert [type(outcome) for outcome in names["outcomes"]] == [assocd.Result] * 2


def test_errors_stay_json(http):
    response = http.post(ROUTE, content=cbor2.dumps({"weights": [[-1]]}), headers={"Accept": "application/cbor"})
    assert (response.status_code, response.json()["errors"][0]["pointer"]) == (422, "/weights/0/0")


def test_missed_targets_are_counted(server, http):
    missed = {"weights": [[1] * 30] * 30, "effort": 1e-6}
    before = server.metric("assocd_missed_targets_total")
    entries = http.post(f"{ROUTE}/batch", json={"problems": [missed, SMALL, missed]}).json()["results"]
    assert [entry["result"]["target_met"] for entry in entries] == [False, True, False]
    assert server.metric("assocd_missed_targets_total") == before + 2
