"""Variables that are meant for other programs."""

import os
import subprocess
import sys

import httpx
import pytest

from tests.servers import running_server, solves

FOREIGN = {
    "OTEL_PROPAGATORS": "tracecontext,b3multi",
    "OTEL_PYTHON_CONTEXT": "absent",
    "OTEL_PYTHON_TRACER_PROVIDER": "absent",
    "NUMBA_DISABLE_JIT": "1",
    "NUMBA_NUM_THREADS": "0",
    "NUMBA_OPT": "absent",
}


def python(*arguments, **variables):
    done = subprocess.run(
        [sys.executable, *arguments], env=os.environ | variables, input="[[3]]", capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


@pytest.mark.parametrize(
    ("name", "workers"),
    [("PROMETHEUS_MULTIPROC_DIR", 1), ("prometheus_multiproc_dir", 1), ("prometheus_multiproc_dir", 2)],
)
def test_the_server_ignores_them(tmp_path, name, workers):
    python(
        "-c",
        "from prometheus_client import Counter; Counter('foreign', '').inc()",
        PROMETHEUS_MULTIPROC_DIR=str(tmp_path),
    )
    theirs = list(tmp_path.iterdir())
    with (
        running_server(workers=workers, environment=FOREIGN | {name: str(tmp_path)}) as server,
        httpx.Client(base_url=server.url, timeout=60) as client,
    ):
        assert solves(client)
        metrics = client.get("/metrics").text
        assert ("assocd_requests_total" in metrics, "foreign" in metrics) == (True, False)
        assert {line["level"] for line in server.log_lines()} == {"info"}
    assert list(tmp_path.iterdir()) == theirs


def test_the_other_commands_ignore_them(server):
    assert "0.75" in python("-m", "assocd", "solve", "-", **FOREIGN)


def test_the_library_leaves_them_and_refuses_to_run_uncompiled():
    program = """
import os
before = dict(os.environ)
import assocd, assocd.api.app
assocd.api.app.create_app()
for call in (assocd.warm_up, lambda: assocd.solve([[3]])):
    try:
        call()
    except assocd.AssocdError as error:
        print(error)
assert before.items() <= os.environ.items()
"""
    said = python("-c", program, NUMBA_DISABLE_JIT="1", OTEL_SERVICE_NAME="host")
    assert said.count("NUMBA_DISABLE_JIT is set") == 2
