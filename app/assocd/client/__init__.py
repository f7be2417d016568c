"""Call an assocd server with the arguments, result and exceptions of `assocd.solve`. Nothing is compiled."""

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

_FEW_NUMBERS = 512  # in a problem, up to which JSON is as quick
_JSON_SECONDS = 60.0  # after a server has refused CBOR; by then it may have been upgraded
_ANY_ANSWER = RequestLimits(max_body_values=1 << 62)
_Http = TypeVar("_Http", httpx.Client, httpx.AsyncClient)
_Value = TypeVar("_Value")
_Owner = tuple[int, AbstractEventLoop | None]  # connections work only in the process and loop that made them
# A call, written once for both clients. It yields each try, is sent the response or the fault, and returns its value.
_Call = Generator[Attempts, httpx.Response | Exception, _Value]


class _Base(Generic[_Http]):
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
        """
        Args:
            url: the server, such as `http://127.0.0.1:8000`, with any path that a proxy puts before its routes;
                or its Unix socket, such as `unix:///run/assocd.sock`.
            api_key: by default, the environment variable ASSOCD_API_KEY.
            timeout: the seconds that the server may stay silent.
            retries: further tries after a 502, a 503 or a broken connection. Each waits at most 10 s.
            ca_file: PEM certificates of the authorities to trust, in place of the public ones.
            cert_file: a PEM client certificate to present.
            key_file: its unencrypted key, unless that is in `cert_file`.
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
        """The caller's connections. Those inherited through a fork are the parent's, to use and to close."""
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
        """As CBOR if it has many numbers, unless the server has lately refused that."""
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
    """Keeps its connections until it is closed, so make one and reuse it. Threads and forks may share it."""

    _kinds = httpx.Client, httpx.HTTPTransport

    def solve(self, weights: Any = None, **arguments: Unpack[Arguments]) -> Result:
        """As `assocd.solve`, within the server's limits. If no assocd server answers, raises `TransportError`."""
        return self._run(self._solve(weights, arguments))

    def solve_batch(self, problems: Iterable[Any], *, time_limit_ms: float | None = None) -> list[Result | AssocdError]:
        """Several problems in one round trip.

        Each is a mapping of the arguments of `solve`, or just its first argument. A problem that fails has its error
        in its place. What fails the whole batch, such as its size, is raised. All share `time_limit_ms`.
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
    """`Client` for asyncio. Tasks may share it, and each event loop has connections of its own."""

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
    """Whether the answer will. Each cluster's two short lists are quicker as JSON."""
    return not any(problem.get("include_clusters") for problem in document.get("problems", [document]))


def _batch(problems: Iterable[Any], time_limit_ms: float | None) -> tuple[list[Request | AssocdError], dict[str, Any]]:
    """Each problem's request, or the error that keeps it from being sent; and the batch of those that can be."""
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
