"""Call an assocd server with the arguments, result and exceptions of `assocd.solve`. No Numba is imported.

The client chooses how a problem travels, which changes neither the result nor the kind of an error:

- A problem of over 512 numbers goes as CBOR. If a server or a proxy refuses CBOR, the same call sends JSON, and so do
  the calls of the next 60 s, so older and newer servers may stand behind one balancer. A body that is too large as CBOR
  is also tried as JSON.
- A matrix of over 1,024 cells goes as `edges` if at most a quarter of its pairs are not empty. Empty means 0, -inf on
  the log scale, or a cost of inf, but not -1e300. The result still has `marginals` in the matrix's layout, and errors
  point at its cells.

Each request has an `X-Request-ID`, which the server returns and logs. A reply with the id of a different request is
dropped with its connection, and counts as a broken connection. A proxy that removes or replaces the header only turns
this check off.
"""

import asyncio
import os
import time
from asyncio import AbstractEventLoop, get_running_loop
from collections.abc import Callable, Generator, Iterable, Mapping
from functools import partial
from time import monotonic
from typing import Any, Generic, Self, TypeVar, Unpack, cast

import httpx
import orjson

from assocd.client._proxy import find_proxy
from assocd.client._transport import (
    FAULTS,
    Attempts,
    CborRefusedError,
    File,
    connection_settings,
    is_answer,
    read_url,
    tls_context,
)
from assocd.core.budget import Budget
from assocd.core.errors import AssocdError, InvalidProblemError, TransportError
from assocd.core.options import READERS
from assocd.core.result import Result
from assocd.core.tracks import TracksAnswer
from assocd.inputs.arguments import Arguments
from assocd.inputs.tracking.arguments import TrackingOptions
from assocd.wire import cbor
from assocd.wire.documents import BATCH_PATH, INFO_PATH, SOLVE_PATH, TRACKS_PATH, decode_error
from assocd.wire.encoding import Request, count_numbers, to_cbor, to_json
from assocd.wire.limits import RequestLimits
from assocd.wire.tracks import read_answer, write_request

__all__ = ["AsyncClient", "Client"]

_FEW_NUMBERS = 512  # numbers in a problem, up to which JSON is as quick as CBOR
_JSON_SECONDS = 60.0  # for which JSON is sent after a server has refused CBOR; by then it may have been upgraded
_ANY_ANSWER = RequestLimits(max_body_values=1 << 62)
_Http = TypeVar("_Http", httpx.Client, httpx.AsyncClient)
_Value = TypeVar("_Value")
_Owner = tuple[int, AbstractEventLoop | None]  # connections work only in the process and loop that made them
# A call, written once for both clients. It yields each try, is sent the response or the fault, and returns its value.
_Call = Generator[Attempts, httpx.Response | Exception, _Value]


class _Base(Generic[_Http]):
    """What `Client` and `AsyncClient` share: the settings, the connections, and each call as a generator."""

    _kinds: tuple[type[_Http], Callable[..., Any]]  # httpx's client and its transport

    def __init__(
        self,
        url: str,
        *,
        api_key: str | None = None,
        timeout: float = 60.0,
        retries: int = 3,
        ca_file: File | None = None,
        cert_file: File | None = None,
        key_file: File | None = None,
    ) -> None:
        """Make a client. No connection is opened until the first call.

        Args:
            url: the server, such as `http://127.0.0.1:8000`, with any path that a proxy puts before its routes; or its
                Unix socket, such as `unix:///run/assocd.sock`. A `user:password@` in it is sent as Basic
                authentication, for a proxy. That takes the header that a key needs, so `api_key` is then refused, and
                ASSOCD_API_KEY is not sent.
            api_key: the bearer key; by default, the environment variable ASSOCD_API_KEY. "" sends none.
            timeout: the seconds that the server may stay silent in one try. Connecting gets at most 5. Silence is not
                retried, since the server may still be working.
            retries: further tries after a 502 or a 503, also from a proxy, or after a refused or broken connection. The
                pause starts at about 0.1 s and doubles. It is at least the server's `Retry-After`, but never above 10
                s.
            ca_file: PEM certificates of the authorities to trust, in place of the public ones or SSL_CERT_FILE. From
                Python 3.13 they must keep strictly to RFC 5280, which one from a plain `openssl req -x509` does not;
                the error then names the extensions to add.
            cert_file: a PEM client certificate to present.
            key_file: its unencrypted key, unless that is in `cert_file`.

        HTTP_PROXY, HTTPS_PROXY, ALL_PROXY and NO_PROXY apply. NO_PROXY takes domains, addresses and networks such as
        `::1/128`. A SOCKS proxy needs `pip install 'httpx[socks]'`.
        """
        if not isinstance(retries, int) or retries < 0:
            raise ValueError(f"retries must be a whole number of at least 0, not {retries}")
        address, self._socket = read_url(url)
        # For messages, so without any password.
        self._server = str(url) if self._socket else str(address.copy_with(userinfo=b"")).rstrip("/")
        self._retries = retries
        self._json_until = 0.0
        self._settings: dict[str, Any] = {"verify": tls_context(address, ca_file, cert_file, key_file)}
        self._settings |= connection_settings(address, api_key, timeout)
        self._settings["proxy"] = None if self._socket else find_proxy(address)
        self._pools: dict[_Owner, _Http] = {self._owner(): self._connect()}

    def _connect(self) -> _Http:
        client, transport = self._kinds
        local = (
            transport(self._settings["verify"], limits=self._settings["limits"], uds=self._socket)
            if self._socket
            else None
        )
        return client(**self._settings, transport=local)

    def _owner(self) -> _Owner:
        return os.getpid(), None

    @property
    def _http(self) -> _Http:
        """The connections of this process and event loop. Those inherited through a fork are left to the parent."""
        owner = self._owner()
        if owner not in self._pools:
            latest = list(self._pools.values())[-1]
            self._pools.setdefault(owner, latest if latest.is_closed else self._connect())
            for process, loop in list(self._pools):
                if process == owner[0] and loop and loop.is_closed():
                    self._pools.pop((process, loop), None)
        return self._pools[owner]

    def _solve(self, weights: Any, arguments: Mapping[str, Any]) -> _Call[Result]:
        request = Request(weights, arguments)
        try:
            return self._read((yield from self._post(SOLVE_PATH, request.document)), request.result)
        except AssocdError as error:
            request.reword(error)
            raise

    def _solve_batch(self, problems: Iterable[Any], time_limit_ms: float | None) -> _Call[list[Result | AssocdError]]:
        requests, document = _batch(problems, time_limit_ms)
        return self._read((yield from self._post(BATCH_PATH, document)), partial(_outcomes, requests))

    def _update_tracks(self, model: Any, scans: Any, state: str | None, options: Any) -> _Call[TracksAnswer]:
        document = write_request(model, scans, state, options)
        return self._read((yield from self._post(TRACKS_PATH, document)), partial(read_answer, document))

    def _info(self) -> _Call[dict[str, Any]]:
        return self._read((yield from self._send(INFO_PATH)), _info)

    def _post(self, path: str, document: dict[str, Any]) -> _Call[bytes]:
        """Send a document: as CBOR if it has many numbers and the server has not lately refused that, else as JSON."""
        problems = len(document.get("problems", [document]))
        if count_numbers(document) > _FEW_NUMBERS * problems and monotonic() >= self._json_until:
            try:
                return (yield from self._send(path, to_cbor(document), _has_few_arrays(document)))
            except CborRefusedError as refusal:
                if not refusal.for_size:
                    self._json_until = monotonic() + _JSON_SECONDS
        return (yield from self._send(path, to_json(document)))

    def _send(self, path: str, body: bytes | None = None, accept_cbor: bool = False) -> _Call[bytes]:
        attempts = Attempts(self._server, self._retries, path, body, accept_cbor)
        while True:
            reply = yield attempts
            if isinstance(reply, Exception):
                attempts.after_fault(reply)
            elif is_answer(reply):
                return reply.content
            else:
                attempts.after_refusal(reply)

    def _read(self, reply: bytes, decode: Callable[[Any], _Value]) -> _Value:
        try:
            binary = cbor.is_cbor(reply)
            return decode(cbor.parse(reply, _ANY_ANSWER, Budget(_ANY_ANSWER)) if binary else orjson.loads(reply))
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            raise TransportError(
                f"the reply from {self._server} is not an answer from assocd: {reply[:100]!r}; check the URL"
            ) from error


class Client(_Base[httpx.Client]):
    """A client of one server. It keeps up to 32 connections, so make one and reuse it.

    Threads may share it, and a forked process opens connections of its own. Use it in a `with` block, or call `close`.
    """

    _kinds = httpx.Client, httpx.HTTPTransport

    def solve(self, weights: Any = None, **arguments: Unpack[Arguments]) -> Result:
        """Solve one problem as `assocd.solve` does, within the server's limits.

        Raises the errors of `assocd.solve`, and also `UnauthorizedError`, `RequestTimeoutError`, `InvalidJsonError`
        and, after the last try, `OverloadedError`. A bad URL, an unreachable server, a TLS fault, a timeout or a
        proxy's error raises `TransportError`. A fault in the server raises `AssocdError`, with the request id in
        `detail`.
        """
        return self._run(self._solve(weights, arguments))

    def solve_batch(self, problems: Iterable[Any], *, time_limit_ms: float | None = None) -> list[Result | AssocdError]:
        """Solve several problems in one round trip, and return a `Result` or an `AssocdError` for each.

        Each problem is a mapping of the arguments of `solve`, or just its `weights`. An error of the whole batch, such
        as its size, is raised. All the problems share `time_limit_ms`.
        """
        return self._run(self._solve_batch(problems, time_limit_ms))

    def update_tracks(
        self,
        model: Mapping[str, Any],
        scans: Iterable[Mapping[str, Any]],
        state: str | None = None,
        **options: Unpack[TrackingOptions],
    ) -> TracksAnswer:
        """Add scans to a tracker's state in one round trip. `assocd.Tracker(client=...)` keeps the state for you.

        Args:
            model: the fields of a model, as `assocd.Tracker` takes them.
            scans: each a mapping of the arguments of `assocd.Tracker.update`.
            state: that of the last answer; None at first.
            **options: as for `assocd.Tracker`. All scans share `time_limit_ms`.

        Returns:
            An `assocd.TracksAnswer`: each scan's tracks, and the next `state`.
        """
        return self._run(self._update_tracks(model, scans, state, options))

    def info(self) -> dict[str, Any]:
        """The server's `version`, `methods` and `limits`, and its `encodings` unless JSON is the only one."""
        return self._run(self._info())

    def close(self) -> None:
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self.close()

    def _run(self, call: _Call[_Value]) -> _Value:
        attempts = next(call)
        while True:
            reply: httpx.Response | Exception
            try:
                with self._http.stream(**attempts.request) as reply:
                    attempts.check_owner(reply)
                    reply.read()
            except FAULTS as fault:
                reply = fault
            try:
                attempts = call.send(reply)
            except StopIteration as end:
                return cast(_Value, end.value)
            time.sleep(attempts.pause)


class AsyncClient(_Base[httpx.AsyncClient]):
    """`Client` for asyncio. Use it in an `async with` block, or await `aclose`.

    Tasks may share it, and each event loop has connections of its own.
    """

    _kinds = httpx.AsyncClient, httpx.AsyncHTTPTransport

    def _owner(self) -> _Owner:
        try:
            return os.getpid(), get_running_loop()
        except RuntimeError:
            return super()._owner()

    async def solve(self, weights: Any = None, **arguments: Unpack[Arguments]) -> Result:
        """As `Client.solve`."""
        return await self._run(self._solve(weights, arguments))

    async def solve_batch(
        self, problems: Iterable[Any], *, time_limit_ms: float | None = None
    ) -> list[Result | AssocdError]:
        """As `Client.solve_batch`."""
        return await self._run(self._solve_batch(problems, time_limit_ms))

    async def update_tracks(
        self,
        model: Mapping[str, Any],
        scans: Iterable[Mapping[str, Any]],
        state: str | None = None,
        **options: Unpack[TrackingOptions],
    ) -> TracksAnswer:
        """As `Client.update_tracks`."""
        return await self._run(self._update_tracks(model, scans, state, options))

    async def info(self) -> dict[str, Any]:
        """As `Client.info`."""
        return await self._run(self._info())

    async def aclose(self) -> None:
        await self._http.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_exception: object) -> None:
        await self.aclose()

    async def _run(self, call: _Call[_Value]) -> _Value:
        attempts = next(call)
        while True:
            reply: httpx.Response | Exception
            try:
                async with self._http.stream(**attempts.request) as reply:
                    attempts.check_owner(reply)
                    await reply.aread()
            except FAULTS as fault:
                reply = fault
            try:
                attempts = call.send(reply)
            except StopIteration as end:
                return cast(_Value, end.value)
            await asyncio.sleep(attempts.pause)


def _has_few_arrays(document: dict[str, Any]) -> bool:
    """Whether the answer will have few arrays. With `include_clusters` it has many, and is quicker as JSON."""
    return not any(problem.get("include_clusters") for problem in document.get("problems", [document]))


def _batch(problems: Iterable[Any], time_limit_ms: float | None) -> tuple[list[Request | AssocdError], dict[str, Any]]:
    """Return each problem's `Request`, or the error that keeps it from being sent, and the batch's document."""
    if isinstance(problems, Mapping | str | bytes) or not isinstance(problems, Iterable):
        raise InvalidProblemError.at("/problems", "must be a list of problems; for a single one, use solve")
    requests: list[Request | AssocdError] = []
    for problem in problems:
        try:
            if isinstance(problem, Mapping) and not hasattr(problem, "tocoo"):  # SciPy's dok_array is a dict
                arguments = dict(problem)
                requests.append(Request(arguments.pop("weights", None), arguments))
            else:
                requests.append(Request(problem, {}))
        except AssocdError as error:
            requests.append(error)
    shared = (
        {} if time_limit_ms is None else {"time_limit_ms": READERS["time_limit_ms"](time_limit_ms, "/time_limit_ms")}
    )
    return requests, shared | {"problems": [each.document for each in requests if isinstance(each, Request)]}


def _outcomes(requests: list[Request | AssocdError], answer: Any) -> list[Result | AssocdError]:
    """Merge a batch's answer with the errors of the problems that were not sent, in the caller's order."""
    outcomes: list[Result | AssocdError] = []
    sent = 0
    for request in requests:
        if isinstance(request, AssocdError):
            outcomes.append(request)
            continue
        entry = answer["results"][sent]
        if "error" in entry:
            outcomes.append(error := decode_error(entry["error"], f"/problems/{sent}"))
            request.reword(error)
        else:
            outcomes.append(request.result(entry["result"]))
        sent += 1
    if sent != len(answer["results"]):
        raise ValueError("more results than problems")
    return outcomes


def _info(answer: Any) -> dict[str, Any]:
    return {name: answer[name] for name in ("version", "methods", "limits")} | dict(answer)
