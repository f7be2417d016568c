"""Clients and associators that a fork inherits, as the workers of a Monte Carlo run do."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")

# Each defines `probability(weight)` for one track and one measurement, with no retry that could hide a fault.
CALLERS = {
    "Client": """
from assocd.client import Client
client = Client(sys.argv[1], retries=0)
def probability(weight):
    return client.solve([[weight]]).marginals[0, 0]
""",
    "AsyncClient": """
import asyncio, functools, os
from assocd.client import AsyncClient
client = AsyncClient(sys.argv[1], retries=0)
loop = functools.cache(lambda process: asyncio.new_event_loop())
def probability(weight):
    return loop(os.getpid()).run_until_complete(client.solve([[weight]])).marginals[0, 0]
""",
    "AssocdJPDA": """
import math
from assocd.stonesoup import AssocdJPDA
associator = AssocdJPDA(hypothesiser=None, url=sys.argv[1])
def probability(weight):
    return associator._solve([[(-1, 0.0), (0, math.log(weight))]], 1).edges.probabilities[0]
""",
}
RUN = """
import multiprocessing, psutil
def ports():
    return {link.laddr.port for link in psutil.Process().net_connections("tcp")}
def trial(weight):
    return abs(probability(weight) - weight / (1 + weight)) < 1e-12 and len(ports() - parents) == 1
assert probability(1) == 0.5
parents = ports()
with multiprocessing.get_context("fork").Pool(4) as pool:
    print(sum(pool.map(trial, range(1, 61), chunksize=1)))
assert probability(1) == 0.5
assert ports() == parents
"""
CLOSING = """
import os, psutil
probability(1)
links = psutil.Process().net_connections("tcp")
if not os.fork():
    client.close()
    sys.exit()
assert os.wait()[1] == 0
assert probability(3) == 0.75
assert psutil.Process().net_connections("tcp") == links
client.close()
if not os.fork():
    try:
        probability(1)
    except RuntimeError as error:
        print(error)
    sys.exit()
os.wait()
"""


def run(code, server):
    command = [sys.executable, "-c", "import sys\n" + code, server.url]
    return subprocess.check_output(command, cwd=Path(__file__).parents[2], text=True, timeout=300)


@pytest.mark.parametrize("caller", CALLERS)
def test_each_worker_gets_its_own_answers_on_its_own_connection(server, caller):
    assert run(CALLERS[caller] + RUN, server) == "60\n"


def test_closing_reaches_later_children_but_not_the_parent(server):
    assert "has been closed" in run(CALLERS["Client"] + CLOSING, server)


def test_an_async_client_outlives_its_event_loop(server):
    code = """
import asyncio, gc, psutil
from assocd.client import AsyncClient
client = AsyncClient(sys.argv[1], retries=0)
answers = [asyncio.run(client.solve([[3]])).marginals[0, 0] for _ in range(20)]
gc.collect()
print(set(map(float, answers)), len(psutil.Process().net_connections("tcp")))
"""
    assert run(code, server).split() == ["{0.75}", "1"]
