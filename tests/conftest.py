import json
import sys
from pathlib import Path

import httpx
import pytest
from hypothesis import settings

from tests.manual import ROOT
from tests.servers import ANY_WORK, FRIEND, KEY, running_server

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

DATA = Path(__file__).parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def server():
    """One server with default settings."""
    with running_server() as running:
        yield running


@pytest.fixture(scope="session")
def locked_server():
    """One that wants a key, lets pages on `FRIEND` call it, and logs all that it can."""
    origins = f"https://localhost, {FRIEND}/"
    with running_server(api_keys=f"{KEY},second-secret", cors_origins=origins, log_level="debug") as running:
        yield running


@pytest.fixture(scope="session")
def clocked_server():
    """One whose time limits are on a `ServerClock`, where a second passes for every ten million operations."""
    command, environment = (sys.executable, "-m", "tests.clocks"), {"PYTHONPATH": str(ROOT)}
    with running_server(command=command, environment=environment, deadline_seconds=60, **ANY_WORK) as running:
        yield running


@pytest.fixture(scope="session")
def http(server):
    with httpx.Client(base_url=server.url, timeout=60) as client:
        yield client


@pytest.fixture(scope="session")
def data_file():
    def find(name):
        if not (DATA / name).exists():
            pytest.skip(f"{name} is outside data, and is not in ../shared/data")
        return DATA / name

    return find


@pytest.fixture(scope="session")
def solent_scans(data_file):
    return [json.loads(line) for line in data_file("solent-scans.jsonl").read_text().splitlines()]
