"""Hungry requests of every kind at once, with and without a time limit, against the shipped limit on memory."""

import re
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import orjson
import psutil

from benchmarks.load.largest import LARGEST
from benchmarks.load.traffic import ROUTE, status_of
from benchmarks.serving import Server

_DEPLOYMENT = Path(__file__).parents[2] / "deploy" / "kubernetes" / "deployment.yaml"
_UNTIMED_CLIENTS, _TIMED_CLIENTS = 4, 24
_GAUGES = "assocd_running_requests", "assocd_queued_requests", "assocd_queue_bytes"


def _timed_bodies() -> list[bytes]:
    """Small bodies that ask for much memory, and one that needs a reader."""
    points = np.random.default_rng(0).normal(size=(3_000, 1)).round(2)
    rates = {"detection_probability": 0.9, "clutter_density": 1}
    sensor = {"measurements": points, "measurement_matrix": np.eye(80)[:1], "noise_covariance": [[0.1]], **rates}
    states = {"means": np.zeros((2, 80)), "covariances": np.tile(np.eye(80), (2, 1, 1))}
    crowd = {"means": points[:2_000], "covariances": np.ones((2_000, 1, 1)), "measurements": points[:2_000], **rates}
    problems: list[dict[str, Any]] = [
        {"multisensor": states | {"sensors": [sensor], "posterior": "set"}},
        {"gaussian": crowd},
        {"weights": np.ones((21, 22)), "method": "exact", "effort": 100},
        {"weights": np.ones((700, 700))},
    ]
    return [orjson.dumps(each | {"time_limit_ms": 1_000}, option=orjson.OPT_SERIALIZE_NUMPY) for each in problems]


def run_mixture(server: Server, seconds: float, largest: int) -> tuple[Counter[str], int]:
    """Send the timed bodies and the first `largest` of the largest requests, in a seeded random order.

    Returns the count of each status, and the peak of the resident bytes of the server and its readers together.
    """
    untimed = [(trial.route, trial.build()) for trial in list(LARGEST.values())[:largest]]
    timed = [(ROUTE, body) for body in _timed_bodies()]
    end = time.monotonic() + seconds

    def send(seed: int) -> Counter[str]:
        requests, rng = untimed if seed < _UNTIMED_CLIENTS else timed, np.random.default_rng(seed)
        statuses = Counter[str]()
        while time.monotonic() < end:
            statuses[f"status {status_of(server, *requests[rng.integers(len(requests))])}"] += 1
            time.sleep(rng.uniform(0, 2))
        return statuses

    peak = 0
    with ThreadPoolExecutor(_UNTIMED_CLIENTS + _TIMED_CLIENTS) as pool:
        clients = [pool.submit(send, seed) for seed in range(_UNTIMED_CLIENTS + _TIMED_CLIENTS)]
        while not all(client.done() for client in clients):
            with suppress(psutil.NoSuchProcess):  # a reader that has just been stopped
                peak = max(peak, server.memory())
            time.sleep(0.01)
    statuses = sum((client.result() for client in clients), Counter[str]())
    if statuses["status 500"]:
        raise RuntimeError(f"no request should get a 500; got {dict(statuses)}")
    if peak > int(re.findall(r"limits: \{memory: (\d+)Gi", _DEPLOYMENT.read_text())[0]) << 30:
        raise RuntimeError(f"the shipped limit on memory would have killed the server, at {peak:,} bytes")
    server.wait_for(lambda: not any(map(server.metric, _GAUGES)))
    return statuses, peak
