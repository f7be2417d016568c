import gzip
import json
import subprocess
import sys
import zlib
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import assocd
from assocd.core.budget import Budget
from assocd.core.methods import METHODS
from assocd.inputs.arguments import EDGES, GAUSSIAN, PROBLEM
from assocd.pipeline.jobs import Job
from assocd.pipeline.routes import SOLVE
from assocd.wire.limits import RequestLimits

SMALL = {"weights": [[2, 3], [1, 4]]}


def test_an_answer_has_just_the_fields_that_apply(http):
    answer = http.post("/v1/marginals", json=SMALL | {"track_ids": ["a", "b"], "tolerance": None}).json()
    always = {"miss_probabilities", "clutter_probabilities", "exact", "iterations", "converged", "cluster_counts"}
    accuracy = {"error_estimate", "target_met"}
    assert set(answer) == always | accuracy | {
        "marginals",
        "deviation_bound",
        "error_bound",
        "log_partition",
        "track_ids",
    }
    assert answer["marginals"] == assocd.solve(**SMALL).marginals.tolist()  # to the last bit
    assert set(http.post("/v1/marginals", json=SMALL | {"method": "fractional_bp"}).json()) == always | {"marginals"}


@pytest.mark.parametrize("headers", [{}, {"content-type": "text/plain"}, {"content-encoding": "gzip"}])
def test_the_body_decides_how_it_is_read(http, headers):
    expected = http.post("/v1/marginals", json=SMALL).content
    for body in (json.dumps(SMALL).encode(), gzip.compress(json.dumps(SMALL).encode())):
        assert http.post("/v1/marginals", content=body, headers=headers).content == expected


def test_a_batch_keeps_its_order_and_its_good_problems(http):
    problems = [SMALL, {"weights": [[-1]]}, {"weights": 3}, 7, {"weights": [[0]], "miss_weights": [0]}]
    results = http.post("/v1/marginals/batch", json={"problems": problems}).json()["results"]
    assert results[0] == {"result": http.post("/v1/marginals", json=SMALL).json()}
    assert results[1]["error"]["errors"][0]["pointer"] == "/problems/1/weights/0/0"
    assert results[2]["result"]["marginals"] == [[0.75]]
    assert [entry["error"]["code"] for entry in results[3:]] == ["invalid_problem", "infeasible"]
    assert http.post("/v1/marginals/batch", json={"problems": None}).json() == {"results": []}
    assert http.post("/v1/marginals/batch", json=SMALL).status_code == 422


def test_info_and_health(http):
    info = http.get("/v1/info").json()
    assert (info["version"], info["methods"]) == (assocd.__version__, list(METHODS))
    assert (info["limits"]["max_pairs"], info["limits"]["max_body_bytes"]) == (5_000_000, 64 * 2**20)
    assert [http.get(f"/health/{kind}").json() for kind in ("live", "ready")] == [
        {"status": "live"},
        {"status": "ready"},
    ]


def test_options_in_the_url_are_not_passed_over(http):
    assert "JSON body" in http.post("/v1/marginals?method=bp", json=SMALL).json()["detail"]
    assert http.post("/v1/marginals?trace=1", json=SMALL).status_code == 200


def test_wrong_routes_get_problem_documents(http):
    assert http.post("/v1/marginal", json=SMALL).json()["code"] == "not_found"
    response = http.get("/v1/marginals")
    assert (response.json()["code"], response.headers["allow"]) == ("method_not_allowed", "POST")


@pytest.mark.parametrize(
    "problem",
    [{"weights": [[-1] * 5000]}, {"weights": [["x" * 100_000]]}, {"x" * 100_000: 1}, SMALL | {"method": "x" * 100_000}],
    ids=["many faults", "long value", "long name", "long option"],
)
def test_errors_do_not_echo_input_at_length(http, problem):
    response = http.post("/v1/marginals", json=problem)
    assert response.status_code == 422
    assert len(response.json()["errors"]) <= 20
    assert len(response.content) < 3000


_ATOMS = st.sampled_from(
    [0, 1, 2, 0.5, -1, 1e308, 5e-324, 10**30, None, True, "-Inf", "log", "miss_diagonal", "bp", {}]
)
_VALUES = st.recursive(_ATOMS, lambda inner: st.lists(inner, max_size=3), max_leaves=8)
_GAUSSIAN = {
    "means": [[0]],
    "covariances": [[[1]]],
    "measurements": [[1]],
    "detection_probability": 1,
    "clutter_density": 1,
}
_EDGES = {"tracks": [0], "measurements": [0], "weights": [1]}


def _spoilt(good, schema):
    return st.dictionaries(st.sampled_from(list(schema.fields)), _VALUES, max_size=2).map(lambda odd: good | odd)


@settings(max_examples=1500)
@given(
    st.one_of(
        _VALUES.map(lambda weights: {"weights": weights}),
        st.just(SMALL),
        _spoilt(_GAUSSIAN, GAUSSIAN).map(lambda scene: {"gaussian": scene}),
        _spoilt(_EDGES, EDGES).map(lambda edges: {"edges": edges, "track_count": 2, "measurement_count": 1}),
    ).flatmap(lambda problem: _spoilt(problem, PROBLEM))
)
def test_any_mix_of_odd_values_gets_an_answer_or_a_clear_error(problem):
    try:
        reply = Job(json.dumps(problem).encode(), SOLVE, RequestLimits()).run(Budget(RequestLimits()))
    except assocd.AssocdError as error:
        reply = error.detail.encode()
    else:
        assert b"null" not in reply  # how NaN would be written
    assert reply


def test_the_replay_example(server, data_file):
    script = Path(__file__).parents[2] / "examples" / "replay.py"
    command = [sys.executable, script, data_file("solent-scans.jsonl"), "--url", server.url]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "27 of 27 scans exact" in output
    assert float(output.partition("exact_probabilities: ")[2].split()[0]) < 1e-9


@pytest.mark.parametrize("path", ["/health/live", "/health/ready", "/v1/info", "/openapi.json", "/docs", "/absent"])
def test_head_is_get_without_the_body(http, path):
    head, get = http.head(path), http.get(path)
    assert (head.status_code, int(head.headers["content-length"])) == (get.status_code, len(get.content))
    assert head.headers["content-type"] == get.headers["content-type"]


def test_head_is_allowed_just_where_get_is(http):
    assert http.head("/metrics").status_code == 200
    assert http.head("/v1/marginals").status_code == 405
    assert http.post("/v1/info").headers["allow"] == "GET, HEAD"


@pytest.mark.parametrize("coding", ["deflate", "br", "gzip, ZSTD"])
def test_an_unknown_coding_is_named_if_the_body_cannot_be_read(http, coding):
    body, headers = json.dumps(SMALL).encode(), {"content-encoding": coding}
    response = http.post("/v1/marginals", content=zlib.compress(body), headers=headers)
    assert response.status_code == 400
    assert f"Content-Encoding '{coding.split()[-1].lower()}'" in response.json()["detail"]
    assert http.post("/v1/marginals", content=body, headers=headers).status_code == 200


@pytest.mark.parametrize("coding", ["identity", "gzip", "UTF-8"])
def test_a_harmless_coding_does_not_hide_a_fault_in_the_json(http, coding):
    assert "line 1" in http.post("/v1/marginals", content=b"{", headers={"content-encoding": coding}).json()["detail"]
