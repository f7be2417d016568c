"""The two places where a request is solved: in this process, and on a server. Both give the service's bytes."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields as dataclass_fields
from operator import itemgetter
from typing import Any, Protocol

import numpy as np
from pydantic import ValidationError

from assocd.client import Client
from assocd.client._transport import CborRefusedError
from assocd.core.budget import Budget
from assocd.core.errors import InvalidProblemError, brief
from assocd.inputs.reading import Fields
from assocd.settings import Settings, SettingsError
from assocd.wire import cbor
from assocd.wire.documents import BATCH_PATH, SOLVE_PATH, decode_result
from assocd.wire.encoding import Request, to_json
from assocd.wire.limits import RequestLimits

# Each fails on a reply that is not from assocd.
_READ_REPLY: dict[str, Callable[[Any], object]] = {SOLVE_PATH: decode_result, BATCH_PATH: itemgetter("results")}


class Engine(Protocol):
    """Solves a route's body, or one problem's fields, and returns the answer as JSON."""

    def solve_body(self, path: str, body: bytes) -> bytes: ...

    def solve_fields(self, fields: Fields) -> bytes: ...


def prepare(url: str | None) -> RequestLimits:
    """Read the limits from the environment and, without a `url`, check that this processor can run the kernels."""
    limits = _load_limits()
    if url is None:
        from assocd.kernels.processor import check_processor  # only now, since it loads the compiler

        check_processor()
    return limits


def _load_limits() -> RequestLimits:
    """Read the limits from the environment. Settings that only a server needs are not checked."""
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
    else:
        from assocd.cli.local import open_local

        with open_local(limits) as engine:
            yield engine


class _Remote:
    def __init__(self, client: Client, limits: RequestLimits) -> None:
        self._client, self._limits = client, limits

    def solve_body(self, path: str, body: bytes) -> bytes:
        client = self._client
        try:
            reply = client._run(client._send(path, body))
        except CborRefusedError:
            document = cbor.parse(body, self._limits, Budget(self._limits))
            reply = client._run(client._send(path, encode_request(document)))
        client._read(reply, _READ_REPLY[path])
        return reply

    def solve_fields(self, fields: Fields) -> bytes:
        return self.solve_body(SOLVE_PATH, to_json(Request(None, fields, allow_edges=False).document))


def encode_request(document: Any) -> bytes:
    """Write a document as JSON, keeping infinities and NaN, which orjson would turn into null."""
    return json.dumps(document, separators=(",", ":"), default=_as_list).encode()


def _as_list(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        raise InvalidProblemError.at("", f"{brief(value)} cannot be written as JSON; use numbers, text and lists")
    return value.tolist()
