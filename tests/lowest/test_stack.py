"""A short pass through every dependency. `make test-lowest` runs it with the oldest versions allowed, and no extras."""

import asyncio
import gzip
import json
import subprocess
import sys

import httpx
import numpy as np
import pytest
from scipy import optimize, sparse

import assocd
from assocd.client import AsyncClient, Client
from assocd.core.methods import METHODS
from tests.servers import ROUTE, SMALL, SMALL_MARGINALS, running_server

ORIGIN = "http://127.0.0.1:3000"


@pytest.fixture(scope="module")
def served():
    with running_server(cors_origins=ORIGIN) as server:
        yield server


@pytest.fixture(params=["in process", "remote"])
def solve(request, served):
    with Client(served.url) as client:
        yield client.solve if request.param == "remote" else assocd.solve


@pytest.mark.parametrize("method", METHODS)
def test_each_method_solves_one_track(solve, method):
    result = solve([[3]], method=method, lmipda_detection_probability=0.5)
    assert result.marginals[0, 0] == pytest.approx(0.75, abs=0.06)  # fractional BP is not exact even here


def test_a_gaussian_scene(solve):
    result = solve(assocd.Gaussian([[0]], [[[1]]], [[0]], 0.5, (2 * np.pi) ** -0.5, gate_probability=1))
    assert result.edges.probabilities == pytest.approx([0.5])


@pytest.mark.parametrize("miss", [1, 0])
def test_the_best_assignments_of_300_sparse_tracks(solve, miss):
    size, rng = 300, np.random.default_rng(0)
    tracks = np.repeat(np.arange(size), 4)
    measurements = (tracks + np.tile([0, 1, 2, 5], size)) % size
    weights = sparse.csr_array((rng.uniform(2, 9, tracks.size), (tracks, measurements)))
    with np.errstate(divide="ignore"):
        gains = np.log(np.hstack([weights.toarray(), miss * np.eye(size)]))
    best = gains[optimize.linear_sum_assignment(gains, maximize=True)].sum()
    first, second = solve(weights, miss_weights=np.full(size, miss), method="bp", best_assignments=2).best_assignments
    assert first.log_weight == pytest.approx(best)
    assert second.log_weight < first.log_weight


def test_a_matrix_that_travels_as_cbor(solve):
    assert solve(np.ones((1, 999))).marginals == pytest.approx(np.full((1, 999), 0.001))


def test_a_tracker_goes_on_through_a_server(served):
    model = {"boxes": {"width": 640, "height": 480}}
    (local := assocd.Tracker(**model)).update([[10, 10, 50, 90]], classes=[7])
    with Client(served.url) as client:
        tracks = assocd.Tracker(**model, state=local.state, client=client).update([[10, 10, 50, 90]])
    assert (tracks.ids.tolist(), tracks.classes.tolist(), tracks.boxes.tolist()) == ([1], [7], [[10, 10, 50, 90]])


def test_the_routes_answer(served):
    with httpx.Client(base_url=served.url, headers={"Origin": ORIGIN}) as http:
        response = http.post(ROUTE, content=gzip.compress(json.dumps(SMALL).encode().ljust(1 << 20)))
        assert response.json()["marginals"] == SMALL_MARGINALS
        assert response.headers["access-control-allow-origin"] == ORIGIN
        assert http.post(ROUTE, json={"weights": [["a"]]}).json()["errors"][0]["pointer"] == "/weights/0/0"
        assert ROUTE in http.get("/openapi.json").json()["paths"]
        for path in ("/", "/docs", "/static/swagger-ui-bundle.js", "/v1/info", "/health/ready"):
            assert http.get(path).status_code == 200, path
    assert served.metric(f'assocd_requests_total{{route="{ROUTE}",status="422"}}') == 1
    assert {line["level"] for line in served.log_lines()} == {"info"}


def test_the_asynchronous_client(served):
    async def call():
        async with AsyncClient(served.url) as client:
            return await client.solve_batch([SMALL])

    assert asyncio.run(call())[0].marginals.tolist() == SMALL_MARGINALS


def test_a_file_with_degrees_and_dates():
    rows = "".join(f"13/01/2024 10:{minute:02},{50 + minute / 1e3},179.9995\n" for minute in range(10))
    command = [sys.executable, "-m", "assocd", "track", "-"]
    last = subprocess.check_output(command, input=f"time,lat,lon\n{rows}", text=True).splitlines()[-1].split(",")
    assert (last[:2], [float(each) for each in last[2:4]]) == (
        ["13/01/2024 10:09", "1"],
        pytest.approx([50.009, 179.9995]),
    )


def test_the_command_line():
    command = [sys.executable, "-m", "assocd", "solve", "-", "--json"]
    assert json.loads(subprocess.check_output(command, input=b"1.0,2.0\n"))["marginals"] == SMALL_MARGINALS
