"""Clients that stall, or speak HTTP in unusual ways."""

import json
import socket
import time
from contextlib import suppress
from urllib.error import HTTPError
from urllib.request import Request, urlopen

import pytest

from tests.servers import (
    ANY_WORK,
    ENDLESS,
    HELD,
    ROUTE,
    RUNNING,
    SMALL,
    head,
    post,
    reply,
    running_server,
    sent,
    wait_for_gauge,
)

BODY = json.dumps(SMALL).encode()
H2C = "Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c", "HTTP2-Settings: AAEAAEAA"
KEY = {"Authorization": "Bearer right"}
NO_EDGES = {"edges": {"tracks": [], "measurements": [], "weights": []}, "measurement_count": 1}


@pytest.fixture(scope="module")
def impatient():
    with running_server(upload_timeout_seconds=0.5) as server:
        yield server


def is_dropped(connection):
    with suppress(ConnectionError):
        return connection.recv(1) == b""
    return True


@pytest.mark.parametrize("data", [head(100) + b"{", head(None) + b"1\r\n{\r\n"])
def test_a_stalled_upload_times_out(impatient, data):
    with sent(impatient, data) as connection:
        status, error, _ = reply(connection)
        assert (status, error["code"]) == (408, "request_timeout")
        assert is_dropped(connection)
    assert impatient.metric(HELD) == 0


@pytest.mark.parametrize("data", [b"", head(1)[:30]])
def test_stalled_headers_are_dropped(impatient, data):
    with sent(impatient, data) as connection:
        assert is_dropped(connection)


def test_headers_that_trickle_in_after_an_answer_are_dropped(impatient):
    def trickle():
        for _ in range(400):
            connection.sendall(b"a")
            time.sleep(0.05)

    with sent(impatient, post(SMALL)) as connection:
        assert reply(connection)[0] == 200
        connection.sendall(b"GET / HTTP/1.1\r\nSlow: ")
        with pytest.raises(ConnectionError):
            trickle()


def test_neither_a_long_solve_nor_a_pause_between_requests_is_a_stall():
    with running_server(upload_timeout_seconds=0.5, deadline_seconds=1, **ANY_WORK) as server:
        with sent(server, post(SMALL)) as idle, sent(server, post(ENDLESS)) as busy:
            assert reply(idle)[0] == 200
            assert reply(busy)[0] == 504
            idle.sendall(post(SMALL))
            assert reply(idle)[0] == 200
        wait_for_gauge(server, RUNNING, 0)


@pytest.mark.parametrize(("tracks", "requests"), [(1_000_000, 3), (100_000, 60)])
def test_a_client_that_does_not_read_is_dropped(impatient, tracks, requests):
    process = impatient.processes()[0]
    with sent(impatient, post(NO_EDGES | {"track_count": tracks}) * requests) as connection:
        assert connection.recv(12, socket.MSG_PEEK) == b"HTTP/1.1 200"
        mine = connection.getsockname()
        impatient.wait_for(lambda: all(tuple(link.raddr) != mine for link in process.net_connections()))
    wait_for_gauge(impatient, HELD, 0)


@pytest.mark.parametrize("start", [b"GET /", b"GET / HTTP/1.1\r\nLong: ", head(None) + b"0\r\nTrailer: "])
def test_endless_headers_are_refused(server, start):
    with sent(server, start) as connection:
        with suppress(ConnectionError):
            connection.sendall(b"a" * 400_000)
        status, error, _ = reply(connection)
        assert status == 400
        assert "65,536 bytes" in error["detail"]


@pytest.mark.parametrize("data", [b"\x16\x03\x01 a TLS greeting", head(-1), head(5, "Transfer-Encoding: chunked")])
def test_what_is_not_http_gets_a_problem_document(server, data):
    with sent(server, data) as connection:
        status, error, headers = reply(connection)
        assert (status, error["code"], headers["content-type"]) == (400, "bad_request", "application/problem+json")
        assert is_dropped(connection)


@pytest.mark.parametrize(
    "pieces",
    [
        [post(SMALL, *H2C)],
        [head(len(BODY), *H2C), BODY],
        [head(None, *H2C), b"%x\r\n%b\r\n0\r\n\r\n" % (len(BODY), BODY)],
        [post(SMALL, "Connection: Upgrade", "Upgrade: websocket")],
    ],
)
def test_an_offer_to_upgrade_is_passed_over(server, pieces):
    with sent(server, b"") as connection:
        for piece in pieces:
            connection.sendall(piece)
            server.metric(HELD)  # by when the server has read the piece
        assert reply(connection)[1]["miss_probabilities"] == [0.25]
        connection.sendall(post(SMALL))
        assert reply(connection)[0] == 200


def test_a_client_may_wait_for_leave_to_send(server):
    with sent(server, head(len(BODY), "Expect: 100-continue")) as connection:
        assert connection.recv(100) == b"HTTP/1.1 100 Continue\r\n\r\n"
        connection.sendall(BODY)
        assert reply(connection)[0] == 200
        connection.sendall(post(SMALL))
        assert reply(connection)[0] == 200


def test_the_head_of_an_answer_never_comes_without_its_body(server):
    with sent(server, b"") as connection:
        for _ in range(200):
            connection.sendall(post(SMALL))
            assert connection.recv(10_000).endswith(b"}")


@pytest.mark.parametrize(
    "data",
    [
        post(SMALL, "Long: " + "a" * 66_000),
        post(SMALL, *(f"Field-{number}: a" for number in range(6_000))),
        post(SMALL, "Long: " + "a" * 100_000, *H2C),
        head(None) + b"%x\r\n%b\r\n0\r\nLong: %b\r\n\r\n" % (len(BODY), BODY, b"a" * 66_000),
    ],
    ids=["one", "many", "with an upgrade", "trailer"],
)
def test_long_headers_in_one_write_are_refused(server, data):
    with sent(server, data) as connection:
        status, error, _ = reply(connection)
    assert status == 400
    assert "65,536 bytes" in error["detail"]


def test_headers_within_the_limit_pass_whatever_follows(server):
    with sent(server, post(BODY.ljust(200_000), "Long: " + "a" * 65_000)) as connection:
        assert reply(connection)[0] == 200


@pytest.fixture(scope="module")
def strict():
    with running_server(api_keys="right", max_body_bytes=1000, upload_timeout_seconds=3) as server:
        yield server


@pytest.mark.parametrize(
    ("path", "headers", "status"),
    [(ROUTE, {}, 401), (ROUTE, KEY, 413), ("/absent", {}, 404), (ROUTE, {"Long": "a" * 70_000}, 400)],
)
def test_a_client_that_sends_all_before_it_reads_gets_its_refusal(strict, path, headers, status):
    with pytest.raises(HTTPError) as caught:  # urllib asks for Connection: close
        urlopen(Request(strict.url + path, bytes(20 << 20), headers))
    with caught.value as response:
        assert json.load(response)["status"] == status


def test_a_refused_client_cannot_send_for_ever(strict):
    def trickle():
        for _ in range(600):
            connection.sendall(b"a")
            time.sleep(0.05)

    with sent(strict, head(10**9, "Connection: close")) as connection:
        assert reply(connection)[0] == 401
        assert connection.recv(1) == b""
        with pytest.raises(ConnectionError):
            trickle()


@pytest.mark.parametrize(("lines", "status"), [([], 401), (["Authorization: Bearer right"], 413)])
def test_a_refusal_of_leave_to_send_closes(strict, lines, status):
    with sent(strict, head(2000, "Expect: 100-continue", *lines)) as connection:
        got, _, headers = reply(connection)
        assert (got, headers["connection"]) == (status, "close")
        assert connection.recv(1) == b""


def test_a_trailer_is_no_header(strict):
    trailers = b"Authorization: Bearer right\r\nAccept: application/cbor\r\nX-Request-ID: late\r\n"
    body = b"%x\r\n%b\r\n0\r\n%b\r\n" % (len(BODY), BODY, trailers)
    with sent(strict, head(None) + body) as connection:
        assert reply(connection)[0] == 401
    with sent(strict, head(None, "Authorization: Bearer right") + body) as connection:
        status, _, headers = reply(connection)
    assert (status, headers["Content-Type"], headers["X-Request-ID"] == "late") == (200, "application/json", False)


def test_a_client_that_stops_sending_has_hung_up(server):
    with sent(server, post(ENDLESS | {"mcmc_steps": 4 * 10**8}, "X-Request-ID: half-closed")) as connection:
        connection.shutdown(socket.SHUT_WR)
        assert connection.recv(1) == b""
    lines = server.wait_for(lambda: [line for line in server.log_lines() if line.get("request_id") == "half-closed"])
    assert lines[0]["status"] == 499
