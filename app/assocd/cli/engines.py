"""The two places where a request is solved: in this process, and on a server. Both give the service's bytes."""

import json
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import fields as dataclass_fields
from operator import itemgetter
from typing import Any, Protocol

import numpy as np
from numba.core import event
from pydantic import ValidationError

from assocd.cli.terminal import tell
from assocd.client import Client
from assocd.client._transport import CborRefusedError
from assocd.core.budget import Budget
from assocd.core.errors import InvalidProblemError, brief
from assocd.inputs.reading import Fields
from assocd.kernels.jit import expected_compiles
from assocd.pipeline import answer
from assocd.pipeline.jobs import Job
from assocd.settings import Settings, SettingsError
from assocd.warmup import warm_up, warm_up_for
from assocd.wire import cbor
from assocd.wire.documents import decode_result, encode_result
from assocd.wire.encoding import Request, to_json
from assocd.wire.limits import RequestLimits


class Engine(Protocol):
    def solve_body(self, body: bytes, batch: bool) -> bytes: ...

    def solve_fields(self, fields: Fields) -> bytes: ...


def load_limits() -> RequestLimits:
    """The ASSOCD_MAX_* settings. Those that only a server needs are passed over, and may be wrong."""
    limits = {field.name for field in dataclass_fields(RequestLimits)}
    others = {name: field.default for name, field in Settings.model_fields.items() if name not in limits}
    try:
        return Settings(**others | {"max_queue_bytes": 2**62, "api_keys": ("unused",)}).limits
    except ValidationError as error:
        fault = error.errors()[0]
        raise SettingsError(f"ASSOCD_{str(fault['loc'][0]).upper()}: {fault['msg']}") from None


@contextmanager
def open_engine(url: str | None, limits: RequestLimits) -> Iterator[Engine]:
    if url is not None:
        with Client(url) as client:
            yield _Remote(client, limits)
        return
    pool = ThreadPoolExecutor(1)
    try:
        with expected_compiles(), event.install_listener("numba:compile", _CompileNotice()):
            yield _Local(limits, pool)
    finally:
        pool.shutdown(wait=False)


class _Local:
    """Solves on a second thread, since a thread that is inside a kernel cannot notice Ctrl-C."""

    def __init__(self, limits: RequestLimits, pool: ThreadPoolExecutor) -> None:
        self._limits, self._pool = limits, pool

    def solve_body(self, body: bytes, batch: bool) -> bytes:
        if b"time_limit_ms" in body:  # loading kernels must not count against it
            self._pool.submit(warm_up).result()
        return self._pool.submit(Job(body, batch, self._limits).run, Budget(self._limits)).result()

    def solve_fields(self, fields: Fields) -> bytes:
        if "time_limit_ms" in fields:
            self._pool.submit(warm_up_for, fields, self._limits).result()
        return encode_result(self._pool.submit(answer, fields, Budget(self._limits)).result())


class _Remote:
    def __init__(self, client: Client, limits: RequestLimits) -> None:
        self._client, self._limits = client, limits

    def solve_body(self, body: bytes, batch: bool) -> bytes:
        path = "/v1/marginals/batch" if batch else "/v1/marginals"
        try:
            reply = self._client._send("POST", path, body)
        except CborRefusedError:
            document = cbor.parse(body, self._limits, Budget(self._limits))
            reply = self._client._send("POST", path, encode_request(document))
        self._client._read(reply, itemgetter("results") if batch else decode_result)  # or it is not from assocd
        return reply

    def solve_fields(self, fields: Fields) -> bytes:
        return self.solve_body(to_json(Request(None, fields, allow_edges=False).document), batch=False)


def encode_request(document: Any) -> bytes:
    """Keeps infinities and NaN, which orjson would turn into null."""
    return json.dumps(document, separators=(",", ":"), default=_as_list).encode()


def _as_list(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        raise InvalidProblemError.at("", f"{brief(value)} cannot be written as JSON; use numbers, text and lists")
    return value.tolist()


class _CompileNotice(event.Listener):  # type: ignore[misc]
    """Numba tells it only of kernels that are not in the cache."""

    _told = False

    def on_start(self, _event: object) -> None:
        if not self._told:
            self._told = True
            tell("compiling kernels, which can take a minute; later runs will use the cache")

    def on_end(self, _event: object) -> None:
        pass
