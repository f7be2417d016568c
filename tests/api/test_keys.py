"""Keys and TLS."""

import json
import shutil
import socket
import ssl
import subprocess
from contextlib import ExitStack
from http.client import HTTPResponse

import httpx
import pytest

from tests.servers import ROUTE, SMALL, head, post, reply, running_server, sent, solves


@pytest.fixture(scope="module")
def client(locked_server):
    with httpx.Client(base_url=locked_server.url, timeout=60) as client:
        yield client


@pytest.mark.parametrize("header", ["Bearer first-secret", "bearer  second-secret"])
def test_each_key_opens(client, header):
    assert client.post(ROUTE, json=SMALL, headers={"Authorization": header}).status_code == 200
    assert client.get("/metrics", headers={"Authorization": header}).status_code == 200


@pytest.mark.parametrize("header", [b"", b"Bearer", b"first-secret", b"Basic first-secret"])
def test_without_a_bearer_key_one_is_asked_for(client, header):
    response = client.post(ROUTE, json=SMALL, headers={"Authorization": header})
    assert (response.status_code, response.json()["code"]) == (401, "unauthorized")
    assert response.headers["www-authenticate"] == "Bearer"
    assert "needs a key" in response.json()["detail"]


@pytest.mark.parametrize(
    "key", [b"first-secre", b"first-secrets", b"FIRST-SECRET", b"first-secret,second-secret", b"\xff\xfe"]
)
def test_a_wrong_key_is_called_wrong(client, key):
    for method, path in [("POST", ROUTE), ("GET", "/metrics")]:
        response = client.request(method, path, headers={"Authorization": b"Bearer " + key})
        assert (response.status_code, response.json()["code"]) == (401, "unauthorized")
        assert response.headers.get_list("www-authenticate") == ['Bearer error="invalid_token"']
        assert "not accepted" in response.json()["detail"]


def test_which_routes_need_a_key(client):
    for path in ("/v1/info", "/%761/info", "/v1/marginals/batch", "/v1/absent", "/metrics"):
        assert client.get(path).status_code == 401, path
    for path in ("/health/live", "/health/ready", "/openapi.json"):
        assert client.get(path).status_code == 200, path


def test_the_key_is_checked_before_the_body(locked_server):
    with sent(locked_server, head(10**12)) as connection:
        assert reply(connection)[0] == 401
    with sent(locked_server, head(100, "Expect: 100-continue")) as connection:
        assert connection.recv(12) == b"HTTP/1.1 401"


def test_keys_are_never_logged(locked_server, client):
    for key in ("first-secret", "wrong-secret"):
        with sent(locked_server, head(1, f"Authorization: Bearer {key}\0")) as connection:
            assert reply(connection)[0] == 400
        response = client.get(f"/v1/info?key={key}", headers={"Authorization": f"Bearer {key}"})
        assert "secret" not in response.text
    locked_server.wait_for(lambda: response.headers["x-request-id"] in locked_server.log_text())
    assert "secret" not in locked_server.log_text()


@pytest.fixture
def certificate(tmp_path):
    if not shutil.which("openssl"):
        pytest.skip("needs the openssl command to make certificates")

    def make(name):
        files = tmp_path / f"{name}.pem", tmp_path / f"{name}.key"
        command = f"openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name}".split()
        command += ["-addext", "subjectAltName=IP:127.0.0.1", "-out", files[0], "-keyout", files[1]]
        subprocess.run(command, check=True, capture_output=True)
        return files

    return make


@pytest.mark.parametrize("mutual", [False, True])
def test_tls(certificate, mutual):
    own, friend, stranger = certificate("server"), certificate("friend"), certificate("stranger")
    flags = ["--tls-cert-file", str(own[0]), "--tls-key-file", str(own[1])]
    flags += ["--tls-client-ca-file", str(friend[0])] * mutual

    def is_served(url, identity=None):
        context = ssl.create_default_context(cafile=own[0])
        if identity:
            context.load_cert_chain(*identity)
        try:
            with httpx.Client(base_url=url, verify=context, timeout=60) as client:
                return solves(client)
        except httpx.TransportError:
            return False

    with running_server(*flags) as server:
        assert is_served(server.url, friend)
        assert is_served(server.url) == is_served(server.url, stranger) == (not mutual)
        assert not is_served(server.url.replace("https", "http"))


@pytest.mark.parametrize("keep_alive", [1, 75])
def test_shutdown_waits_for_no_idle_tls_client_and_cuts_no_answer_short(certificate, keep_alive):
    cert, key = certificate("server")
    context = ssl.create_default_context(cafile=cert)
    large = {"weights": [list(range(1, 1_001))] * 1_000, "method": "cheap_jpda"}  # more than the sockets hold
    # Past the upload timeout, the server would log an error and stop waiting.
    settings = {"tls_cert_file": cert, "tls_key_file": key, "keep_alive_seconds": keep_alive}
    with running_server(**settings, upload_timeout_seconds=20) as server, ExitStack() as stack:
        _silent, idle, slow = (
            stack.enter_context(
                context.wrap_socket(socket.create_connection(server.address, 60), server_hostname="127.0.0.1")
            )
            for _ in range(3)
        )
        idle.sendall(post(SMALL))
        assert reply(idle)[0] == 200
        slow.sendall(post(large))
        with HTTPResponse(slow) as response:
            response.begin()
            server.process.terminate()
            server.wait_for(lambda: "draining" in server.log_text())
            assert len(json.loads(response.read())["marginals"]) == 1_000
        assert server.process.wait(60) == 0
        assert {line["level"] for line in server.log_lines()} == {"info"}
