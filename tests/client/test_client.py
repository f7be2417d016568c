"""The clients against `assocd.solve`, a real server, and a scripted stand-in for a proxy."""

import asyncio
import dataclasses
import os
import re
import shutil
import socket
import ssl
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import UTC, datetime
from email.utils import formatdate
from fractions import Fraction
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import httpx
import numpy as np
import pytest
from scipy import sparse

import assocd
import assocd.client
from assocd.client import AsyncClient, Client
from assocd.client._proxy import find_proxy
from assocd.core.methods import METHODS
from assocd.inputs.arguments import LAYOUTS, PROBLEM
from assocd.wire import encoding
from assocd.wire.documents import encode_result
from tests.problems import FORMS
from tests.references import assert_marginals, enumerate_marginals
from tests.servers import running_server

INF, NAN = np.inf, np.nan
W = np.array([[4, 1, 0], [2, 3, 0.1]])
SCENE = {
    "means": [[0, 0], [2, 0]],
    "covariances": [np.eye(2)] * 2,
    "measurements": [[0.8, 0.2], [1.7, -0.4], [90, 0]],
    "detection_probability": np.float64(0.9),
    "clutter_density": 0.01,
}


def scene(**changes):
    return {"weights": assocd.Gaussian(**SCENE | changes)}


def edges(**changes):
    lists = {"tracks": [1, 0], "measurements": [0, 0], "weights": [2, 3]} | changes
    return {"edges": lists, "track_count": 2, "measurement_count": 1}


ACCEPTED = [
    {"weights": [1, 2], "track_count": 1},
    {"weights": [[1]], "miss_weights": [[2]]},
    {"weights": W, "track_ids": [1.0, 2.0]},
    scene(means=[0, 0], covariances=np.eye(2)),
    *({"weights": W.astype(kind)} for kind in (np.float16, np.float32, np.longdouble, ">f8", np.uint8, bool, object)),
    *({"weights": view} for view in (np.asfortranarray(W), W.T, W[::-1, ::2], np.broadcast_to(2.0, (2, 2)))),
    *({"weights": kind(W)} for kind in (sparse.csr_array, sparse.csc_matrix, sparse.coo_array, sparse.dok_array)),
    *({"weights": np.ones(shape)} for shape in ((0, 0), (0, 3), (3, 0), (1, 1))),
    *({"weights": sparse.csr_array(shape)} for shape in ((0, 3), (3, 0), (2, 2))),
    *({"weights": np.ones((0, columns)), "layout": layout} for layout in LAYOUTS[:4] for columns in (0, 1, 3)),
    *({"weights": np.ones(shape), "layout": "jpda_events"} for shape in ((1, 1), (1, 3), (3, 1))),
    {"weights": [], "measurement_ids": ["a", "b"], "best_assignments": 2, "include_clusters": True},
    {"weights": [], "track_count": 2, "best_assignments": 2},
    {"weights": [(np.float32(0.1), Fraction(1, 3)), [10**30, True]], "miss_weights": range(1, 3), "method": None},
    {"weights": [[1e-60, 5e-324, 1.7e308]], "miss_weights": [1e300]},
    {"weights": [[0, -INF], [-2000, -2001]], "scale": "log", "miss_weights": [-INF, -2000]},
    {"weights": [[1e5, -INF], [-1e300, 0]], "scale": "log"},
    {"weights": sparse.coo_array(([0.0, -INF], ([0, 1], [0, 0]))), "scale": "log"},
    {"weights": [[NAN, 1], [1, 2]], "layout": "jpda_events"},
    {"weights": [[1, 2, 0], [3, 0, 4]], "layout": "miss_diagonal"},
    {"weights": W, "track_ids": np.array([7, 8]), "measurement_ids": (np.str_("null"), 'é":', 2**70)},
    {"weights": W, "method": np.str_("bp"), "tolerance": np.float64(1e-6), "include_clusters": np.True_},
    {"weights": W, "best_assignments": np.int8(3), "max_iterations": 50.0},
    {"weights": W, "method": "mcmc", "seed": 2**63 - 1, "mcmc_steps": 1000},
    edges(tracks=np.array([1.0, 0.0]), measurements=np.zeros(2, np.uint8)),
    {"edges": {}, "track_count": 1, "measurement_count": 0},
    scene(existence_probabilities=[0.5, 1], birth_density=1e-3, periods=[0, 360], gate_probability=1),
    scene(measurement_covariances=np.ones((3, 2, 2), np.float32), clutter_density=None, clutter_densities=[1, 2, 3]),
    scene(measurements=np.empty((0, 2))),
    scene(means=[], covariances=[]),
    {"gaussian": SCENE},
]
REFUSED = [
    *(
        {"weights": [[1, -INF], [bad, 2]], "scale": scale}
        for bad in (NAN, INF, 1e300)
        for scale in ("log", "linear")  # on which minus infinity is at fault too
    ),
    {},
    {"weights": W, **edges()},
    {"weights": W, "miss_weights": [1, NAN]},
    {"weights": [[0]], "miss_weights": [0]},
    {"weights": [[1, 2], [3]]},
    {"weights": [[1, None]]},
    {"weights": W + 0j},
    {"weights": np.ma.masked_equal(W, 0)},
    {"weights": W, "tolerance": NAN},
    {"weights": W, "tolerence": 1},
    {"weights": W, "best_assignments": 10**30},
    {"weights": W, "track_ids": ["a", "a"]},
    {"weights": np.ones((40, 40)), "method": "exact"},
    edges(weights=[INF, 1]),
    edges(tracks=[0, 0]),
    edges(tracks=[0, 0.5]),
    edges(tracks=[0, NAN]),
    edges(tracks=[0, 1e300]),
    edges(tracks=[1, 2]),
    edges(tracks=None),
    scene(means=[[0, 0], [NAN, -INF]]),
    scene(clutter_density=INF),
    scene(detection_probability=NAN),
    scene(covariances=None),
    # The server would take each of these, for the sake of other languages.
    {"weights": 2},
    {"weights": [["-inf"]], "scale": "log"},
    {"weights": [], "miss_weights": {}},
    {"weights": W, "method": "BP"},
    {"weights": W, "scale": "Log"},
    {"weights": W, "layout": ["miss_first"]},
    {"weights": W, "tolerance": [0.1]},
    {"weights": W, "track_count": []},
]
# The same error at the same place, in other words.
REFUSED_LIKEWISE = [
    {"weights": [[1]], "track_ids": "a"},
    {"weights": [[1]], "track_ids": 1},
    {"weights": [[1]], "track_ids": np.array(1)},
    {"weights": np.ones((0, 3)), "measurement_count": 2},
    {"weights": np.ones((0, 3)), "clutter_weights": [1]},
    {"weights": np.ones((0, 3)), "layout": "jpda_events"},
    edges(tracks=[0, INF]),
    scene(detection_probability=[0.9]),
    scene(clutter_density=True),
    scene(clutter_density=10**400),
]


class Awaited:
    """An `AsyncClient` that is called as a `Client` is."""

    def __init__(self, *arguments, **settings):
        self._client, self._runner = AsyncClient(*arguments, **settings), asyncio.Runner()

    def __getattr__(self, name):
        return lambda *arguments, **named: self._runner.run(getattr(self._client, name)(*arguments, **named))

    def __enter__(self):
        self._runner.run(self._client.__aenter__())
        return self

    def __exit__(self, *exception):
        with self._runner:
            self._runner.run(self._client.__aexit__(*exception))


@pytest.fixture(params=[Client, Awaited], ids=["sync", "async"])
def connect(request, monkeypatch):
    monkeypatch.delenv("ASSOCD_API_KEY", raising=False)
    return request.param


@pytest.fixture(scope="module")
def client(server):
    with Client(server.url) as connected:
        yield connected


def outcome(solve, problem):
    try:
        return solve(**problem)
    except assocd.AssocdError as error:
        return error


def assert_same(found, expected):
    assert type(found) is type(expected)
    if dataclasses.is_dataclass(expected) or isinstance(expected, Exception):
        for name, value in vars(expected).items():
            assert_same(getattr(found, name), value)
    elif isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    elif sparse.issparse(expected):
        assert_same(found.toarray(), expected.toarray())
    else:
        np.testing.assert_array_equal(found, expected, strict=True)


def test_answer_is_that_of_enumeration(connect, server):
    with connect(server.url) as client:
        result = client.solve(W, miss_weights=[0.5, 0], clutter_weights=[1, 2, 3])
        assert client.info()["version"] == assocd.__version__
    assert_marginals(result, enumerate_marginals(W, [0.5, 0], [1, 2, 3]), 1e-14)


@pytest.mark.parametrize("problem", ACCEPTED)
def test_result_is_as_in_process(client, problem):
    assert_same(client.solve(**problem), assocd.solve(**problem))


@pytest.mark.parametrize("problem", REFUSED)
def test_error_is_as_in_process(client, problem):
    expected = outcome(assocd.solve, problem)
    assert isinstance(expected, assocd.AssocdError)
    assert_same(outcome(client.solve, problem), expected)


@pytest.mark.parametrize("problem", REFUSED_LIKEWISE)
def test_error_is_at_the_same_place(client, problem):
    found, expected = outcome(client.solve, problem), outcome(assocd.solve, problem)
    assert type(found) is type(expected) is assocd.InvalidProblemError
    assert found.errors[0].pointer == expected.errors[0].pointer


def test_single_precision_scalars_are_widened(client):
    found = client.solve(**scene(detection_probability=np.float32(0.9)), tolerance=np.float32(0.5))
    assert_same(found, assocd.solve(**scene(detection_probability=float(np.float32(0.9))), tolerance=0.5))


def with_every_field():
    """Problems that between them have each field of a request."""
    options = {
        "target_error": 0.1,
        "time_limit_ms": 1e4,
        "tolerance": 0.01,
        "max_iterations": 9,
        "effort": 2,
        "seed": 3,
    }
    options |= {"mcmc_steps": 99, "decay_depth": 2, "bethe_fraction": 0.5, "lmipda_detection_probability": 0.8}
    seen = {"detection_probabilities": [0.9, 0.5], "clutter_densities": [1, 2, 3], "birth_densities": [0, 1, 0.5]}
    seen |= {"gate_probability": 0.99, "periods": [0, 360], "measurement_covariances": [np.eye(2)] * 3}
    seen |= {"measurements": SCENE["measurements"], "measurement_classes": [0, 1, 1], "class_weights": [[1, 2], [3, 4]]}
    tracks = {name: SCENE[name] for name in ("means", "covariances")}
    tracks |= {"existence_probabilities": [1, 0.5], "track_classes": [0, 1]}
    motion = dict.fromkeys(["measurement_matrix", "transition_matrix", "process_noise"], np.eye(2))
    return [
        *FORMS.values(),
        {"weights": W, "layout": "miss_first", "scale": "cost", "clutter_weights": [1, 2], "prune_below": 0.1},
        *({"weights": W, "measurement_ids": [4, 5, 6], "method": method} | options for method in METHODS),
        {"gaussian": SCENE | {"birth_density": 0.1}},
        {"gaussian": tracks | seen},
        {"multisensor": tracks | {"sensors": [seen | motion]}},
    ]


def pointers(schema, fields=None, within=""):
    """Those of all declared fields, or of the ones that `fields` has. The entries of a list share theirs."""
    found = set()
    for name in schema.fields if fields is None else fields:
        found.add(f"{within}/{name}")
        if part := schema.parts.get(name):
            for each in [None] if fields is None else fields[name] if part.depth else [fields[name]]:
                found |= pointers(part.kind, each, f"{within}/{name}")
    return found


def test_every_argument_can_be_sent(connect, server):
    sent = set()
    with connect(server.url) as client:
        for problem in with_every_field():
            assert_same(client.solve(**problem), assocd.solve(**problem))
            sent |= pointers(PROBLEM, encoding.Request(None, problem).document)
    assert sent == pointers(PROBLEM)


def test_batch_keeps_each_outcome_in_its_place(connect, server):
    problems = [problem for pair in zip(REFUSED, ACCEPTED) for problem in pair]
    bare = [W, sparse.dok_array(W), assocd.Gaussian(**SCENE)]
    with connect(server.url) as client:
        assert_same(client.solve_batch(problems), [outcome(assocd.solve, problem) for problem in problems])
        assert_same(client.solve_batch(iter(bare)), [assocd.solve(weights) for weights in bare])
        assert client.solve_batch([]) == []
        with pytest.raises(assocd.TooLargeError, match="ASSOCD_MAX_BATCH_PROBLEMS"):
            client.solve_batch([[[1]]] * 10_001)
        with pytest.raises(assocd.InvalidProblemError, match="use solve"):
            client.solve_batch({"weights": W})


def test_tasks_share_a_client(server):
    async def solve_all():
        async with AsyncClient(server.url) as client:
            return await asyncio.gather(*(client.solve([[weight]]) for weight in range(100)))

    found = [result.marginals[0, 0] for result in asyncio.run(solve_all())]
    assert found == pytest.approx([weight / (1 + weight) for weight in range(100)])


def test_a_call_imports_neither_numba_nor_fastapi(server):
    program = (
        "import sys; from assocd.client import Client\n"
        "with Client(sys.argv[1]) as client: print(client.solve([[3]]).marginals[0, 0])\n"
        "print(*{'numba', 'llvmlite', 'fastapi', 'starlette', 'pydantic', 'scipy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program, server.url], text=True).split() == ["0.75"]


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    """A server that wants TLS, a client certificate and a key. One self-signed certificate plays every part."""
    if not shutil.which("openssl"):
        pytest.skip("needs the openssl command")
    folder = tmp_path_factory.mktemp("tls")
    command = (
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 -subj /CN=assocd "
        "-addext subjectAltName=IP:127.0.0.1 -keyout key.pem -out cert.pem"
    )
    subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    cert, key = folder / "cert.pem", folder / "key.pem"
    with running_server(tls_cert_file=cert, tls_key_file=key, tls_client_ca_file=cert, api_keys="right") as server:
        yield server.url, {"ca_file": cert, "cert_file": cert, "key_file": key}


def test_key_comes_from_the_argument_or_the_environment(connect, guarded, monkeypatch):
    url, files = guarded
    with connect(url, **files) as client, pytest.raises(assocd.UnauthorizedError, match="set ASSOCD_API_KEY"):
        client.solve(W)
    monkeypatch.setenv("ASSOCD_API_KEY", "right\n")
    with connect(url, **files) as client:
        assert client.solve([[3]]).marginals[0, 0] == 0.75
    with connect(url, api_key="wrong", **files) as client, pytest.raises(assocd.UnauthorizedError, match="not know"):
        client.info()


def test_tls_faults_name_the_missing_file(connect, guarded):
    url, files = guarded
    with connect(url) as client, pytest.raises(assocd.TransportError, match="ca_file"):
        client.info()
    with connect(url, ca_file=files["ca_file"], retries=0) as client:
        assert "cert_file" in outcome(client.info, {}).detail


@pytest.mark.parametrize(
    ("settings", "kind", "words"),
    [
        ({"url": "localhost:8000"}, assocd.TransportError, "scheme"),
        ({"url": "http://127.0.0.1:port"}, assocd.TransportError, "scheme"),
        ({"api_key": "a\nb"}, assocd.UnauthorizedError, "ASCII"),
        ({"ca_file": "absent.pem"}, assocd.TransportError, "absent.pem"),
        ({"cert_file": __file__}, assocd.TransportError, "PEM certificate"),
        ({"key_file": "key.pem"}, ValueError, "needs cert_file"),
        ({"timeout": 0}, ValueError, "timeout"),
        ({"retries": -1}, ValueError, "retries"),
    ],
)
def test_bad_settings_are_named(settings, kind, words):
    with pytest.raises(kind, match=words):
        Client(**{"url": "http://127.0.0.1"} | settings)


SIGNS = "-addext keyUsage=critical,keyCertSign"
JSON = {"Content-Type": "application/json"}
INFO = 200, JSON, b'{"version": "9", "methods": [], "limits": {}}'
BUSY = b'{"code": "overloaded", "detail": "the queue is full", "errors": []}'


@pytest.fixture
def proxy(monkeypatch):
    """Gives the `replies` in turn; None hangs up, and "stall" says nothing. Clients note their `pauses` instead."""
    script, over = SimpleNamespace(replies=[], requests=[], headers=[], pauses=[]), threading.Event()

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_GET(self):
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            script.requests.append((self.client_address, self.path))
            script.headers.append(self.headers)
            reply = script.replies.pop(0)
            if reply in (None, "stall"):
                over.wait(30 if reply else 0)
                self.close_connection = True
                return
            self.send_response_only(reply[0])
            for header in (reply[1] | {"Content-Length": len(reply[2])}).items():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(reply[2])

        def do_POST(self):
            self.do_GET()

        def do_CONNECT(self):
            self.do_GET()

    async def note(seconds):
        script.pauses.append(seconds)

    monkeypatch.setattr(assocd.client, "time", SimpleNamespace(sleep=script.pauses.append))
    monkeypatch.setattr(assocd.client, "asyncio", SimpleNamespace(sleep=note))
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as listener:
        threading.Thread(target=listener.serve_forever, args=[0.01]).start()
        script.url = f"http://127.0.0.1:{listener.server_port}"
        yield script
        over.set()
        listener.shutdown()


def test_one_connection_serves_many_calls_under_a_prefix(connect, proxy):
    proxy.replies = [INFO] * 3
    with connect(proxy.url + "/tracking/") as client:
        assert [client.info()["version"] for _ in range(3)] == ["9"] * 3
    assert proxy.requests == [(proxy.requests[0][0], "/tracking/v1/info")] * 3


def test_passing_faults_are_retried_with_growing_pauses(connect, proxy):
    proxy.replies = [None, (502, {}, b"<html>"), (503, JSON, BUSY), INFO]
    with connect(proxy.url) as client:
        assert client.info()["version"] == "9"
    assert 0 < proxy.pauses[0] < proxy.pauses[1] < proxy.pauses[2] < 1


@pytest.mark.parametrize(
    ("header", "least", "most"),
    [("2", 2, 2.5), ("9" * 400, 10, 10), (86_400, 10, 10), (-86_400, 0.1, 0.2), ("soon", 0.1, 0.2), ("-1", 0.1, 0.2)],
    ids=["seconds", "endless", "tomorrow", "yesterday", "a word", "negative"],
)
def test_retry_after_is_honoured_within_bounds(connect, proxy, header, least, most):
    value = header if isinstance(header, str) else formatdate(time.time() + header, usegmt=True)
    proxy.replies = [(503, {"Retry-After": value}, BUSY)] * 3
    with connect(proxy.url, retries=1) as client, pytest.raises(assocd.OverloadedError, match="queue is full"):
        client.solve(W)
    (pause,) = proxy.pauses
    assert least <= pause <= most
    assert len(proxy.requests) == 2


@pytest.mark.parametrize(
    ("reply", "words", "tries"),
    [
        ((502, {}, b"<h1>upstream is down</h1>"), "502 Bad Gateway.*upstream is down", 4),
        ((504, JSON, b'{"message": "timed out"}'), "504.*timed out", 1),
        ((500, JSON, b"[]"), "500", 1),
        ((308, {"Location": "/elsewhere"}, b""), "moved to /elsewhere", 1),
        ((200, {"Content-Type": "text/html"}, b"Please sign in"), "Please sign in", 1),
        ((200, JSON, b'{"hello": 1}'), "hello", 1),
        ((200, JSON | {"Content-Encoding": "gzip"}, b"plain"), "DecodingError", 1),
        (None, "4 tries.*disconnected", 4),
    ],
)
def test_what_is_not_from_assocd_is_a_transport_error(connect, proxy, reply, words, tries):
    proxy.replies = [reply] * 5
    with connect(proxy.url) as client, pytest.raises(assocd.TransportError, match=words):
        client.solve(W)
    assert len(proxy.requests) == tries


def test_silence_times_out_and_is_not_retried(connect, proxy):
    proxy.replies = ["stall"]
    with connect(proxy.url, timeout=0.5) as client, pytest.raises(assocd.TransportError, match="raise timeout"):
        client.solve(W)
    assert proxy.pauses == []


def test_unreachable_server_is_named_without_its_password(connect):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{deaf.getsockname()[1]}"
        with connect(f"http://me:secret@{address}", retries=1) as client:
            error = outcome(client.info, {})
    assert isinstance(error, assocd.TransportError)
    assert f"http://{address} in 2 tries (ConnectError" in error.detail


def test_wrong_path_is_a_transport_error(server):
    with Client(server.url + "/v1") as client, pytest.raises(assocd.TransportError, match=r"404.*/v1/v1/marginals"):
        client.solve(W)


def answer_with(request_id):
    return 200, JSON | ({"X-Request-ID": request_id} if request_id else {}), encode_result(assocd.solve([[3]]))


def test_an_answer_to_another_request_is_refused_with_its_connection(connect, proxy):
    proxy.replies = [answer_with(None)]
    with connect(proxy.url, retries=1) as client:
        client.solve([[3]])
        proxy.replies = [answer_with(proxy.headers[0]["X-Request-ID"])] * 3
        assert client.solve([[3]]).marginals[0, 0] == 0.75  # as from a cache
        with pytest.raises(assocd.TransportError, match=r"2 tries.*belongs to another request"):
            client.solve([[4]])
    first, _, refused, retried = (address for address, _ in proxy.requests)
    assert first == refused != retried
    assert len({headers["X-Request-ID"] for headers in proxy.headers}) == 3


@pytest.mark.parametrize("request_id", [None, "4f1c09a7b2d3-1f", "assocd-gateway-7"])
def test_a_proxy_may_drop_or_replace_the_id(connect, proxy, request_id):
    proxy.replies = [answer_with(request_id)]
    with connect(proxy.url) as client:
        assert client.solve([[3]]).marginals[0, 0] == 0.75


def test_the_server_gives_the_id_back(server):
    with Client(server.url) as client:
        seen = []
        client._http.event_hooks["response"].append(seen.append)
        client.solve(W)
    assert seen[0].headers["X-Request-ID"] == seen[0].request.headers["X-Request-ID"]


def test_a_batch_with_results_to_spare_is_refused(connect, proxy):
    entry = b'{"result":%b}' % answer_with(None)[2]
    proxy.replies = [(200, JSON, b'{"results":[%b,%b]}' % (entry, entry))]
    with connect(proxy.url) as client, pytest.raises(assocd.TransportError, match="not an answer"):
        client.solve_batch([[[3]]])


def test_a_tls_alert_after_the_handshake_is_a_transport_error(connect, guarded):
    """With TLS 1.3, a server can refuse a client only after the client has finished its part."""
    files = guarded[1]
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=files["ca_file"])
    context.load_cert_chain(files["cert_file"], files["key_file"])
    context.verify_mode, context.minimum_version = ssl.CERT_REQUIRED, ssl.TLSVersion.TLSv1_3

    def refuse():
        with listener.accept()[0] as link, link.dup() as kept_open:
            with pytest.raises(ssl.SSLError):
                context.wrap_socket(link, server_side=True)
            kept_open.settimeout(30)
            with suppress(ConnectionError):
                while kept_open.recv(4096):
                    pass

    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor(1) as pool:
        refusal = pool.submit(refuse)
        with (
            connect(f"https://127.0.0.1:{listener.getsockname()[1]}", ca_file=files["ca_file"]) as client,
            pytest.raises(assocd.TransportError, match=r"CERTIFICATE_REQUIRED.*cert_file"),
        ):
            client.info()
        refusal.result()


def test_a_password_in_the_url_never_silently_takes_the_place_of_a_key(connect, proxy, guarded, monkeypatch):
    url, files = guarded[0].replace("//", "//me:secret@"), guarded[1]
    with pytest.raises(assocd.UnauthorizedError, match="only one"):
        connect(url, api_key="right", **files)
    monkeypatch.setenv("ASSOCD_API_KEY", "right")
    with connect(url, **files) as client, pytest.raises(assocd.UnauthorizedError, match="takes its place"):
        client.info()
    proxy.replies = [INFO]
    with connect(proxy.url.replace("//", "//me:secret@")) as client:
        client.info()
    assert proxy.headers[0]["Authorization"] == "Basic bWU6c2VjcmV0"


@pytest.fixture
def environment(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    return monkeypatch.setenv


@pytest.mark.parametrize(
    ("exceptions", "url", "direct"),
    [
        ("::1/128", "http://[::1]:8000", True),
        ("::1/128,[::2],fe80::/10", "http://127.0.0.1", False),
        ("[::1]:8000", "http://[::1]:8000", True),
        ("::1", "http://[::1]", True),
        ("localhost, 127.0.0.0/8", "http://127.0.0.2:8000", True),
        ("127.0.0.1", "http://127.0.0.10", False),
        ("127.0.0.1:80", "http://127.0.0.1", True),
        ("127.0.0.1:81", "http://127.0.0.1", False),
        ("LOCALHOST", "http://a.localhost", True),
        ("*.localhost", "http://a.localhost", True),
        (".localhost", "http://localhost", False),
        ("host", "http://localhost", False),
        ("http://localhost", "http://localhost", True),
        ("https://localhost", "http://localhost", False),
        ("a:b:c,<local>,*", "http://localhost", True),
        ("", "http://localhost", False),
    ],
)
def test_which_servers_no_proxy_covers(environment, exceptions, url, direct):
    environment("HTTP_PROXY", "127.0.0.1:3128")
    environment("NO_PROXY", exceptions)
    assert (find_proxy(httpx.URL(url)) is None) == direct


def test_only_the_proxy_that_applies_matters(connect, proxy, environment):
    proxy.replies = [INFO] * 2
    environment("ALL_PROXY", "socks5://127.0.0.1:1080")
    environment("HTTP_PROXY", proxy.url)
    for exceptions in ("::1/128", "::1/128,127.0.0.0/8"):
        environment("NO_PROXY", exceptions)
        with connect(proxy.url) as client:
            client.info()
    assert [path for _, path in proxy.requests] == [proxy.url + "/v1/info", "/v1/info"]


@pytest.mark.parametrize(
    ("url", "words"),
    [
        ("socks5://me:secret@127.0.0.1:1080", r"httpx\[socks\]"),
        ("socks4://me:secret@127.0.0.1:1080", "correct it"),
        ("http://me:secret@127.0.0.1:port", "correct it"),
        ("http://", "correct it"),
    ],
)
def test_a_proxy_that_cannot_be_used_is_named(connect, environment, monkeypatch, url, words):
    monkeypatch.setitem(sys.modules, "socksio", None)
    environment("ALL_PROXY", url)
    with pytest.raises(assocd.TransportError, match=f"ALL_PROXY.*{words}.*add 127.0.0.1 to NO_PROXY") as caught:
        connect("http://127.0.0.1:8000")
    assert "secret" not in caught.value.detail


@pytest.fixture
def traffic(client):
    """The responses that `client` gets."""
    client._http.event_hooks["response"].append((seen := []).append)
    yield seen
    client._http.event_hooks["response"].pop()


@pytest.mark.parametrize("problem", [*ACCEPTED, *REFUSED, *FORMS.values()])
def test_cbor_changes_nothing(client, monkeypatch, traffic, problem):
    expected = outcome(assocd.solve, problem)
    assert_same(outcome(client.solve, problem), expected)
    traffic.clear()
    monkeypatch.setattr(assocd.client, "_FEW_NUMBERS", -1)
    assert_same(outcome(client.solve, problem), expected)
    assert_same(client.solve_batch([problem]), [expected])
    for response in traffic:
        if response.request.content == b'{"problems":[]}':  # the client has refused the problem itself
            continue
        assert response.request.headers["Content-Type"] == "application/cbor"
        if response.is_success and not problem.get("include_clusters"):
            assert response.headers["Content-Type"] == "application/cbor"


def mostly_empty(layout, scale="linear"):
    random = np.random.default_rng(0)
    pairs = random.uniform(size=(40, 50)) * (random.uniform(size=(40, 50)) < 0.04)
    miss, clutter = random.uniform(size=(40, 1)), random.uniform(size=(51, 1))
    matrix = {
        "pairs": pairs,
        "miss_first": np.hstack([miss, pairs]),
        "miss_last": np.hstack([pairs, miss]),
        "miss_diagonal": np.hstack([pairs, np.diagflat(miss)]),
        "jpda_events": np.hstack([clutter, np.vstack([miss.T, pairs.T])]),
    }[layout]
    with np.errstate(divide="ignore"):
        weights = {"linear": matrix, "log": np.log(matrix), "cost": -np.log(matrix)}[scale]
    return {"weights": weights, "layout": layout, "scale": scale, "best_assignments": 2, "include_clusters": True}


@pytest.mark.parametrize("scale", ["linear", "log", "cost"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_mostly_empty_matrix_travels_as_edges_unnoticed(client, traffic, layout, scale):
    problem = mostly_empty(layout, scale)
    assert_same(client.solve(**problem), assocd.solve(**problem))
    assert len(traffic[0].request.content) < problem["weights"].nbytes / 3
    for cell in [(0, 0), (0, 7), (7, 0), (5, 9), (3, -1), (-1, -1)]:
        for value in (NAN, -INF, INF, -1, 0, -1e300):
            changed = problem | {"weights": problem["weights"].copy()}
            changed["weights"][cell] = value
            expected = outcome(assocd.solve, changed)
            assert_same(outcome(client.solve, changed), expected)
    assert_same(client.solve_batch([changed]), [expected])


@pytest.mark.parametrize("layout", ["pairs", "miss_last"])
@pytest.mark.parametrize(
    "extra",
    [
        {"track_count": 3},
        {"measurement_ids": ["a"]},
        {"miss_weights": np.zeros(40)},
        {"clutter_weights": np.full(50, -1)},
        {"edges": {}},
        {"method": "lmipda"},
    ],
)
def test_other_faults_beside_a_mostly_empty_matrix(client, layout, extra):
    problem = mostly_empty(layout) | extra
    expected = outcome(assocd.solve, problem)
    assert isinstance(expected, assocd.AssocdError)
    assert_same(outcome(client.solve, problem), expected)
    assert_same(client.solve_batch([problem]), [expected])


def test_a_limit_names_the_matrix_and_a_body_too_large_as_cbor_goes_as_json():
    with running_server(max_tracks=39, max_body_bytes=6_000) as server, Client(server.url) as client:
        expected = outcome(assocd.solve, mostly_empty("pairs") | {"limits": assocd.Limits(max_tracks=39)})
        assert_same(outcome(client.solve, mostly_empty("pairs")), expected)
        assert_same(client.solve(np.ones((30, 30)), method="bp"), assocd.solve(np.ones((30, 30)), method="bp"))


def test_a_server_without_cbor_gets_json_until_it_may_have_been_upgraded(connect, proxy, monkeypatch):
    weights, now = np.ones((1, 600)), [1.0]
    answer = 200, JSON, encode_result(assocd.solve(weights))
    refusal = 400, JSON, b'{"code": "invalid_json", "detail": "the body is not UTF-8 text", "errors": []}'
    proxy.replies = [answer, refusal, answer, answer, answer]
    monkeypatch.setattr(assocd.client, "monotonic", lambda: now[0])
    with connect(proxy.url, retries=0) as client:
        for now[0] in (1, 2, 3, 100):
            assert client.solve(weights).marginals == pytest.approx(weights / 601)
    sent = [headers["Content-Type"].removeprefix("application/") for headers in proxy.headers]
    assert sent == ["cbor", "cbor", "json", "json", "cbor"]


def test_only_https_reads_the_public_authorities(connect, proxy, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", "absent.pem")
    proxy.replies = [INFO]
    with connect(proxy.url) as client:
        assert client.info()["version"] == "9"
    with pytest.raises(assocd.TransportError, match="SSL_CERT_FILE"):
        connect("https://127.0.0.1")


@pytest.mark.parametrize("last_words", [b"", b"\x15\x03\x03\x00\x02\x01\x00"], ids=["none", "close_notify"])
def test_a_connection_that_closes_during_the_handshake_is_retried(connect, last_words):
    def hang_up():
        for _ in range(2):
            with listener.accept()[0] as link:
                link.recv(65_536)
                link.sendall(last_words)

    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor(1) as pool:
        listener.settimeout(30)
        pool.submit(hang_up)
        with connect(f"https://127.0.0.1:{listener.getsockname()[1]}", retries=1) as client:
            assert re.search("in 2 tries.*server is running", outcome(client.info, {}).detail)


@pytest.mark.parametrize(("status", "tries"), [(502, 4), (503, 4), (407, 1), (403, 1)])
def test_a_proxy_that_refuses_a_tunnel_is_named(connect, proxy, environment, status, tries):
    proxy.replies = [(status, {}, b"")] * 4
    environment("HTTPS_PROXY", proxy.url)
    with connect(proxy.url.replace("http", "https")) as client:
        detail = outcome(client.info, {}).detail
    assert (str(status) in detail, "HTTPS_PROXY" in detail, "cert_file" in detail) == (True, True, False)
    assert len(proxy.requests) == tries


@pytest.mark.parametrize("zone", ["WEST+8", "EAST-8"])
@pytest.mark.parametrize(
    "date", ["Thu Jan  1 12:00:05 2026", "Thu, 01 Jan 2026 12:00:05 -0000", "1 Jan 2026 13:00:05 +0100"]
)
def test_a_date_to_retry_after_is_never_local_time(connect, proxy, monkeypatch, zone, date):
    proxy.replies = [(503, {"Retry-After": date}, BUSY), INFO]
    now = datetime(2026, 1, 1, 12, tzinfo=UTC)
    monkeypatch.setattr("assocd.client._transport.time", SimpleNamespace(time=now.timestamp))
    try:
        with monkeypatch.context() as patch, connect(proxy.url) as client:
            patch.setenv("TZ", zone)
            time.tzset()
            client.info()
    finally:
        time.tzset()
    assert 5 <= proxy.pauses[0] <= 6.25


@pytest.mark.parametrize(
    ("authority", "extensions", "words"),
    [
        ("", "IP:127.0.0.1", "strictly from 3.13.*keyUsage=critical,keyCertSign"),
        (SIGNS, "IP:127.0.0.1\nauthorityKeyIdentifier=none", "strictly from 3.13.*authorityKeyIdentifier"),
        (SIGNS, "IP:127.0.0.2\nauthorityKeyIdentifier=keyid", "check the URL's host name"),
        (SIGNS, "IP:127.0.0.1\nauthorityKeyIdentifier=keyid", "no answer.*disconnected"),  # so the chain has passed
    ],
)
def test_a_chain_that_fails_strict_checks_is_explained(connect, tmp_path, authority, extensions, words):
    if not shutil.which("openssl"):
        pytest.skip("needs the openssl command")
    (tmp_path / "extensions").write_text(f"subjectAltName={extensions}\n")
    new = "openssl req -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    for command in (
        f"{new} -x509 -subj /CN=authority -keyout ca.key -out ca.pem {authority}",
        f"{new} -subj /CN=server -keyout key.pem -out request.pem",
        "openssl x509 -req -in request.pem -CA ca.pem -CAkey ca.key -extfile extensions -out cert.pem",
    ):
        subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(tmp_path / "cert.pem", tmp_path / "key.pem")

    def answer():
        with context.wrap_socket(listener.accept()[0], server_side=True) as link:
            link.recv(65_536)

    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor(1) as pool:
        listener.settimeout(30)
        pool.submit(answer)
        with connect(
            f"https://127.0.0.1:{listener.getsockname()[1]}", ca_file=tmp_path / "ca.pem", retries=0
        ) as client:
            getattr(client, "_client", client)._settings["verify"].verify_flags |= ssl.VERIFY_X509_STRICT
            detail = outcome(client.info, {}).detail
    assert re.search(words, detail)
    assert "ca_file" not in detail
