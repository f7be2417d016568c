import subprocess
import sys
from datetime import datetime

import httpx
import pytest

from tests.servers import ROUTE, SMALL, head, post, reply, running_server, sent, solves

FAULTY_SERVER = """
import sys, assocd.cli, assocd.pipeline.outcomes as outcomes
answer = outcomes.answer
outcomes.answer = lambda fields, *rest: {}[fields["track_ids"][0]] if "track_ids" in fields else answer(fields, *rest)
sys.exit(assocd.cli.main())
"""


def line_for(server, request_id):
    return server.wait_for(lambda: [line for line in server.log_lines() if line.get("request_id") == request_id])[0]


def test_a_request_has_one_line_and_no_payload(server, http):
    http.post(ROUTE, json={"classified": 1})
    http.get("/health/live", headers={"X-Request-ID": "quiet-probe"})
    response = http.post(ROUTE, json=SMALL | {"track_ids": ["classified"]})
    line = line_for(server, response.headers["x-request-id"])
    assert line.keys() == {"time", "level", "message", "request_id", "method", "path", "status", "duration_ms"}
    assert (line["method"], line["path"], line["status"]) == ("POST", ROUTE, 200)
    assert datetime.fromisoformat(line["time"]).tzname() == "UTC"
    assert "classified" not in server.log_text()
    assert "quiet-probe" not in server.log_text()


def test_a_callers_id_is_kept_and_a_hang_up_is_logged(server):
    with sent(server, head(100, "X-Request-ID: scan-7:a.b")):
        pass
    assert line_for(server, "scan-7:a.b")["status"] == 499


@pytest.mark.parametrize("given", ['x","level":"forged', "forged\tid", "forged\x85\x9b", "forged" * 30, "<forged>"])
def test_an_odd_id_is_replaced(server, given):
    with sent(server, post(SMALL, f"X-Request-ID: {given}")) as connection:
        request_id = reply(connection)[2]["x-request-id"]
    assert line_for(server, request_id)["status"] == 200
    assert "forged" not in request_id + server.log_text()


@pytest.mark.parametrize("path", ["/%0d%0aSet-Cookie:a", '/"}%0a{"', "/%1b%c2%9b%e2%80%a8%ed%a0%80", "/%s%n{0}" * 300])
def test_an_odd_path_stays_text(server, path):
    with sent(server, post(SMALL, route=path)) as connection:
        status, _, headers = reply(connection)
    assert (status, headers["set-cookie"]) == (404, None)
    assert line_for(server, headers["x-request-id"])["path"] == path[:200]


def test_a_fault_is_logged_without_its_text_and_the_server_goes_on():
    with (
        running_server(command=(sys.executable, "-c", FAULTY_SERVER), inline_operations=0) as server,
        httpx.Client(base_url=server.url, timeout=60) as client,
    ):
        response = client.post(ROUTE, json=SMALL | {"track_ids": ["classified"]})
        assert (response.status_code, response.json()["code"]) == (500, "internal_error")
        assert line_for(server, response.headers["x-request-id"])["exception"] == "KeyError"
        assert "classified" not in server.log_text() + response.text
        assert solves(client)


def test_a_log_that_nobody_reads_blocks_nothing():
    script = """
from assocd.api import logs
logs.configure("info")
for count in range(100_000):
    logs.log_request({"message": "request"}, probe=False)
"""
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.PIPE) as process:
        assert process.wait(60) == 0


TRACE, SPAN = "4bf92f3577b34da6a3ce929d0e0e4736", "00f067aa0ba902b7"


@pytest.mark.parametrize(
    ("headers", "is_valid"),
    [
        ([f"00-{TRACE}-{SPAN}-01"], True),
        ([f"07-{TRACE}-{SPAN}-00-more"], True),
        ([f"00-{TRACE}-{SPAN}-01-more"], False),
        ([f"07-{TRACE}-{SPAN}-01x"], False),
        ([f"ff-{TRACE}-{SPAN}-01"], False),
        ([f"00-{TRACE.upper()}-{SPAN}-01"], False),
        ([f"00-{'0' * 32}-{SPAN}-01"], False),
        ([f"00-{TRACE}-{'0' * 16}-01"], False),
        ([f"00-{TRACE}-{SPAN}"], False),
        ([f"00-{TRACE}-{SPAN}-01"] * 2, False),
    ],
)
def test_only_a_valid_traceparent_is_logged(server, headers, is_valid):
    with sent(server, post(SMALL, *(f"Traceparent: {each}" for each in headers))) as connection:
        status, _, sent_back = reply(connection)
    assert (status, line_for(server, sent_back["x-request-id"]).get("trace_id")) == (200, TRACE if is_valid else None)
