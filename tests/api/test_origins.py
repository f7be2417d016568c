"""Calls from pages on other origins."""

import httpx
import pytest

from tests.servers import FRIEND, KEY, ROUTE, SMALL

STRANGER = "http://localhost:3001"
ALLOWED = "access-control-allow-origin"
PREFLIGHT = {"Access-Control-Request-Method": "POST", "Access-Control-Request-Headers": "authorization,content-type"}


@pytest.fixture(scope="module")
def client(locked_server):
    with httpx.Client(base_url=locked_server.url, timeout=60) as client:
        yield client


def test_by_default_no_origin_is_allowed(http):
    assert ALLOWED not in http.options(ROUTE, headers=PREFLIGHT | {"Origin": FRIEND}).headers
    assert ALLOWED not in http.post(ROUTE, json=SMALL, headers={"Origin": FRIEND}).headers


def test_a_preflight_needs_no_key(client):
    response = client.options(ROUTE, headers=PREFLIGHT | {"Origin": FRIEND})
    assert (response.status_code, response.headers[ALLOWED]) == (200, FRIEND)
    assert "authorization" in response.headers["access-control-allow-headers"]
    assert ALLOWED not in client.options(ROUTE, headers=PREFLIGHT | {"Origin": STRANGER}).headers


@pytest.mark.parametrize(("key", "problem", "status"), [(KEY, SMALL, 200), (KEY, {}, 422), ("no", SMALL, 401)])
def test_only_a_listed_origin_can_read_answers_and_refusals(client, key, problem, status):
    friend, stranger = (
        client.post(ROUTE, json=problem, headers={"Origin": origin, "Authorization": f"Bearer {key}"})
        for origin in (FRIEND, STRANGER)
    )
    assert (friend.status_code, friend.headers[ALLOWED]) == (status, FRIEND)
    assert "X-Request-ID" in friend.headers["access-control-expose-headers"]
    assert ALLOWED not in stranger.headers
