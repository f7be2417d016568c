import asyncio
import gc
import os
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

import assocd
from assocd.cli import main
from assocd.client import AsyncClient, Client
from tests.manual import ROOT
from tests.servers import SMALL, SMALL_MARGINALS, running_server


@pytest.fixture
def path():
    with tempfile.TemporaryDirectory() as folder:  # pytest's own are too long for a socket's name
        yield Path(folder) / "a b.sock"


def refusal(path, *flags):
    command = [sys.executable, "-m", "assocd", "serve", "--unix-socket", str(path), *flags]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 2
    return done.stderr


def is_healthy(path):
    settings = os.environ | {"ASSOCD_UNIX_SOCKET": str(path)}
    return subprocess.run([sys.executable, ROOT / "deploy/healthcheck.py"], env=settings).returncode == 0


@pytest.mark.parametrize("workers", [1, 2])
def test_every_client_reaches_it_and_no_port_is_open(path, workers, monkeypatch, capsys):
    async def solve(url):
        async with AsyncClient(url) as client:
            return await client.solve(**SMALL)

    monkeypatch.setenv("ALL_PROXY", "not a proxy://")  # which has no bearing on a socket
    with running_server("--unix-socket", str(path), workers=workers) as server:
        for url in (server.url, f"unix://{path}", f"unix:{path}"):
            with Client(url) as client:
                assert client.solve(**SMALL).marginals.tolist() == SMALL_MARGINALS
        assert asyncio.run(solve(server.url)).marginals.tolist() == SMALL_MARGINALS
        assert main(["solve", str(ROOT / "examples/scene.json"), "--url", server.url]) == 0
        assert "exact" in capsys.readouterr().out
        assert is_healthy(path)
        assert path.stat().st_mode & 0o777 == 0o666
        assert not any(process.net_connections("inet") for process in server.processes())
    assert not path.exists()
    assert not is_healthy(path)


def test_a_stale_file_is_replaced_and_a_live_one_is_not(path):
    with socket.socket(socket.AF_UNIX) as left_behind:
        left_behind.bind(str(path))
    with running_server(unix_socket=path) as server, Client(server.url) as client:
        assert "another server is listening there" in refusal(path)
        assert client.solve(**SMALL).exact


def test_a_path_that_cannot_serve_is_named_and_left_alone(path):
    path.write_text("precious")
    assert "is not a socket" in refusal(path)
    assert path.read_text() == "precious"
    assert "its folder does not exist" in refusal(path.parent / "absent" / "s")
    assert "too long" in refusal(path.parent / ("s" * 200))
    assert "plain HTTP" in refusal(path, "--tls-cert-file", str(path))
    assert "only clients write unix://" in refusal(f"unix://{path}")


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning"
)  # httpcore leaves a socket that failed to connect to the collector
def test_a_client_says_what_is_wrong_with_its_socket(path):
    with Client(f"unix://{path}", retries=0) as client, pytest.raises(assocd.TransportError, match=r"b\.sock.*running"):
        client.info()
    gc.collect()
    for url in ("unix://run/assocd.sock", "unix:assocd.sock", "unix://"):
        with pytest.raises(assocd.TransportError, match="whole path"):
            Client(url)
