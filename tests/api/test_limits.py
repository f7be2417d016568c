"""Each input past a default limit, against a server with little memory."""

import gzip
import json
import sys

import httpx
import numpy as np
import pytest

from tests.servers import HELD, ROUTE, SMALL, crowd, head, reply, running_server, sent, solves

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="caps and reads memory as Linux does")

MIB = 1 << 20
BATCH = ROUTE + "/batch"
NO_EDGES = {"tracks": [], "measurements": [], "weights": []}


@pytest.fixture(scope="module")
def capped():
    import resource

    with running_server() as server, httpx.Client(base_url=server.url, timeout=60) as client:
        cap = server.processes()[0].memory_info().vms + 800 * MIB
        resource.prlimit(server.process.pid, resource.RLIMIT_AS, (cap, cap))
        yield server, client


@pytest.fixture
def refused(capped):
    server, client = capped

    def send(body, status, code, said, route=ROUTE, spare=50):
        server.reset_peak_memory()
        before = server.memory()
        response = client.post(route, content=json.dumps(body) if isinstance(body, dict) else body)
        assert response.headers["content-type"] == "application/problem+json"
        assert (response.status_code, response.json()["code"]) == (status, code)
        assert said in response.json()["detail"]
        assert len(response.content) < 5_000
        assert server.peak_memory() - before < spare * MIB
        assert solves(client)
        assert server.metric(HELD) == 0

    return send


def empty(tracks, measurements, **options):
    return {"edges": NO_EDGES, "track_count": tracks, "measurement_count": measurements, **options}


def dense(size, **options):
    return {"weights": np.ones((size, size)).tolist(), **options}


@pytest.mark.parametrize(
    ("body", "setting"),
    [
        (empty(1_000_001, 1), "TRACKS"),
        (empty(2**63 - 1, 1), "TRACKS"),
        (empty(1, 10**12), "MEASUREMENTS"),
        (empty(1, 1e300), "MEASUREMENTS"),
        (SMALL | {"effort": 1e300}, "EFFORT"),
        (SMALL | {"max_iterations": 10**18}, "ITERATIONS"),
        (SMALL | {"best_assignments": 1_001}, "BEST_ASSIGNMENTS"),
        (empty(100_000, 1, best_assignments=1_000), "ASSIGNMENT_ENTRIES"),
        (crowd(20_000, gate_probability=1), "PAIRS"),
    ],
)
def test_a_small_body_cannot_ask_for_too_much(refused, body, setting):
    refused(body, 413, "too_large", f"ASSOCD_MAX_{setting}")


def test_too_many_gated_pairs(refused):
    refused(crowd(20_000), 413, "too_large", "ASSOCD_MAX_PAIRS", spare=200)


@pytest.mark.parametrize(
    ("body", "said"),
    [
        (dense(2, method="mcmc", mcmc_steps=10**18), "ASSOCD_MAX_OPERATIONS"),
        (dense(30, method="correlation_decay", decay_depth=10**9), "ASSOCD_MAX_OPERATIONS"),
        (dense(25, method="exact", effort=10_000), "ASSOCD_MAX_TABLE_BYTES"),
        (dense(200, method="exact", effort=10_000), "tables of more than"),
        (dense(22, method="exact"), "set effort to"),
    ],
)
def test_work_that_cannot_finish_is_not_begun(refused, body, said):
    refused(body, 422, "too_costly", said)


@pytest.mark.parametrize("opening", [b"[", b'{"weights":'])
@pytest.mark.parametrize("depth", [2_000, 200_000])
def test_deep_nesting(refused, opening, depth):
    closing = b"]" if opening == b"[" else b"}"
    refused(opening * depth + b"1" + closing * depth, 400, "invalid_json", "nested too deeply")


def test_nesting_that_the_parser_allows(refused):
    refused(b'{"weights":%b1,2%b}' % (b"[" * 900, b"]" * 900), 422, "invalid_problem", "/weights")


def test_a_long_number(refused):
    refused(b'{"weights":[[%b]]}' % (b"9" * MIB), 400, "invalid_json", "digits")


def test_a_stated_length_is_refused_before_the_body(capped):
    with sent(capped[0], head(64 * MIB + 1, "Expect: 100-continue")) as connection:
        assert connection.recv(12) == b"HTTP/1.1 413"
    with sent(capped[0], head(2**63)) as connection:
        assert "ASSOCD_MAX_BODY_BYTES" in reply(connection)[1]["detail"]


def test_a_chunked_body(refused):
    refused((b" " * MIB for _ in range(200)), 413, "too_large", "ASSOCD_MAX_BODY_BYTES", spare=100)


def test_a_gzip_bomb(refused):
    refused(gzip.compress(b" " * 16 * MIB) * 128, 413, "too_large", "expands to more", spare=150)


@pytest.mark.parametrize(("value", "count"), [(b"0,", 20_000_001), (b"[],", 7_000_000), (b"{},", 7_000_000)])
def test_too_many_values(refused, value, count):
    refused(b'{"weights":[%b0]}' % (value * count), 413, "too_large", "ASSOCD_MAX_BODY_VALUES", spare=120)


def test_too_many_problems(refused):
    refused({"problems": [SMALL] * 10_001}, 413, "too_large", "ASSOCD_MAX_BATCH_PROBLEMS", BATCH)


def test_running_out_of_memory_is_a_refusal(refused):
    # Legal, but its tables leave no room under this server's cap.
    body = {"weights": np.ones((22, 28)).tolist(), "method": "exact", "effort": 100}
    refused(body, 422, "too_costly", "out of memory")


@pytest.fixture(scope="module")
def strict():
    limits = {"max_tracks": 10, "max_measurements": 10, "max_pairs": 10, "max_assignment_entries": 10}
    with (
        running_server(max_operations=1_000_000, max_body_bytes=1_000, **limits) as server,
        httpx.Client(base_url=server.url, timeout=60) as client,
    ):
        yield client


@pytest.mark.parametrize(
    ("problem", "setting"),
    [
        (empty(6, 1), "TRACKS"),
        (empty(1, 6), "MEASUREMENTS"),
        (dense(3), "PAIRS"),
        (crowd(3), "PAIRS"),
        (dense(2, best_assignments=3), "ASSIGNMENT_ENTRIES"),
    ],
)
def test_limits_hold_for_a_batch_as_a_whole(strict, problem, setting):
    assert "result" in strict.post(BATCH, json={"problems": [problem]}).json()["results"][0]
    response = strict.post(BATCH, json={"problems": [problem] * 2})
    assert response.status_code == 413
    assert f"ASSOCD_MAX_{setting}" in response.json()["detail"]


def test_a_batch_shares_its_operations(strict):
    problem = dense(2, method="mcmc", mcmc_steps=30_000)
    first, second = strict.post(BATCH, json={"problems": [problem] * 2}).json()["results"]
    assert "result" in first
    assert second["error"]["code"] == "too_costly"


@pytest.mark.parametrize("wrap", [bytes, gzip.compress, lambda body: iter([body[:500], body[500:]])])
def test_the_body_limit_is_exact(strict, wrap):
    body = json.dumps(SMALL).encode()
    assert [strict.post(ROUTE, content=wrap(body.ljust(size))).status_code for size in (1_000, 1_001)] == [200, 413]


def test_info_shows_the_limits_in_force(strict):
    assert strict.get("/v1/info").json()["limits"]["max_pairs"] == 10
