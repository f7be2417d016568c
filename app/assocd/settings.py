"""The server's settings, each read from `ASSOCD_<NAME>` and checked at start. docs/operations.md describes them."""

import os
import re
import ssl
from dataclasses import fields
from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, FilePath, SecretStr, ValidationError, field_validator, model_validator
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from assocd.core.limits import Limits
from assocd.core.spelling import suggest
from assocd.wire.limits import RequestLimits

_PREFIX = "ASSOCD_"
_Count = Annotated[int, Field(ge=1, le=2**62)]
_Size = Annotated[int, Field(ge=1, le=2**30 - 1)]  # clusters are indexed with 32 bits
_Seconds = Annotated[float, Field(gt=0, le=86_400)]
_ORIGIN = re.compile(r"\*|[a-z][a-z\d+.-]*://([\w.-]+|\[[\da-f:.]+\])(:\d{1,5})?", re.ASCII)


class SettingsError(Exception):
    """The server cannot start with these settings. The message never holds a key."""


class Settings(BaseSettings):
    """A server's settings. Each field is read from `ASSOCD_<NAME>`, and an empty variable counts as absent."""

    model_config = SettingsConfigDict(env_prefix=_PREFIX, env_ignore_empty=True, frozen=True)

    host: str = "127.0.0.1"
    port: Annotated[int, Field(ge=0, le=65_535)] = 8000
    unix_socket: Path | None = None
    workers: Annotated[int, Field(ge=1, le=256)] = 1
    api_keys: Annotated[tuple[SecretStr, ...], NoDecode] = ()
    metrics_need_key: bool = True
    cors_origins: Annotated[tuple[str, ...], NoDecode] = ()
    tls_cert_file: FilePath | None = None
    tls_key_file: FilePath | None = None
    tls_client_ca_file: FilePath | None = None
    log_level: Annotated[Literal["debug", "info", "warning", "error"], BeforeValidator(str.lower)] = "info"

    max_body_bytes: _Count = RequestLimits.max_body_bytes
    max_body_values: _Count = RequestLimits.max_body_values
    max_batch_problems: _Count = RequestLimits.max_batch_problems
    max_tracks: _Size = Limits.max_tracks
    max_measurements: _Size = Limits.max_measurements
    max_pairs: _Size = Limits.max_pairs
    max_hypotheses: _Size = Limits.max_hypotheses
    max_best_assignments: _Count = Limits.max_best_assignments
    max_assignment_entries: _Count = Limits.max_assignment_entries
    max_iterations: _Size = Limits.max_iterations
    max_effort: _Size = Limits.max_effort
    max_operations: _Count = Limits.max_operations
    max_table_bytes: _Count = Limits.max_table_bytes
    deadline_seconds: _Seconds = RequestLimits.deadline_seconds

    threads: Annotated[int, Field(ge=1, le=256)] = 2
    niceness: Annotated[int, Field(ge=0, le=19)] = 19
    max_queue_requests: Annotated[int, Field(ge=0)] = 32
    max_queue_bytes: _Count = 256 << 20
    inline_operations: Annotated[int, Field(ge=0, le=2**62)] = 8_000_000
    upload_timeout_seconds: _Seconds = 30.0
    keep_alive_seconds: Annotated[int, Field(ge=1)] = 75
    drain_seconds: Annotated[float, Field(ge=0, le=3_600)] = 0.0

    @field_validator("port", mode="before")
    @classmethod
    def _refuse_service_link(cls, given: object) -> object:
        if str(given).startswith("tcp://"):
            raise ValueError("is the address of a Kubernetes Service; set enableServiceLinks: false, or pass --port")
        return given

    @field_validator("api_keys", mode="before")
    @classmethod
    def _split_keys(cls, given: object) -> object:
        if not isinstance(given, str):
            return given
        keys = [key.strip() for key in given.split(",") if key.strip()]
        if not keys or not all(key.isascii() and key.isprintable() and " " not in key for key in keys):
            raise ValueError("must be keys of printable ASCII without spaces, separated by commas")
        return keys

    @field_validator("cors_origins", mode="before")
    @classmethod
    def _split_origins(cls, given: object) -> object:
        return given.replace(",", " ").split() if isinstance(given, str) else given

    @field_validator("cors_origins")
    @classmethod
    def _spell_as_browsers_do(cls, given: tuple[str, ...]) -> tuple[str, ...]:
        origins = [origin.lower().removesuffix("/") for origin in given]
        if not all(map(_ORIGIN.fullmatch, origins)):
            raise ValueError("must be *, or origins such as https://example.org:8443 (no path), separated by commas")
        return tuple(re.sub(r"^(http:.*):80$|^(https:.*):443$", r"\1\2", origin) for origin in origins)

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.max_queue_bytes < self.max_body_bytes:
            raise ValueError("ASSOCD_MAX_QUEUE_BYTES must be at least ASSOCD_MAX_BODY_BYTES")
        if self.unix_socket and self.unix_socket.parts[:1] == ("unix:",):
            raise ValueError("ASSOCD_UNIX_SOCKET is a path, such as /run/assocd.sock; only clients write unix://")
        if self.unix_socket and self.tls_cert_file:
            raise ValueError("ASSOCD_UNIX_SOCKET serves plain HTTP; leave out either it or ASSOCD_TLS_CERT_FILE")
        if self.tls_cert_file is None:
            if self.tls_key_file or self.tls_client_ca_file:
                raise ValueError("ASSOCD_TLS_KEY_FILE and ASSOCD_TLS_CLIENT_CA_FILE need ASSOCD_TLS_CERT_FILE")
            return self
        try:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(self.tls_cert_file, self.tls_key_file, password="")
            if self.tls_client_ca_file:
                context.load_verify_locations(self.tls_client_ca_file)
        except OSError as error:
            raise ValueError(
                f"the ASSOCD_TLS_* files must be PEM, with the certificate's own unencrypted key: {error}"
            ) from None
        return self

    @cached_property
    def limits(self) -> RequestLimits:
        return RequestLimits(**{field.name: getattr(self, field.name) for field in fields(RequestLimits)})


def load_settings() -> Settings:
    """Read the settings from the environment. Raises `SettingsError`, which names each bad variable."""
    try:
        return Settings()
    except ValidationError as error:
        faults = [
            "".join(f"{_PREFIX}{str(name).upper()}: " for name in entry["loc"][:1])
            + entry["msg"].removeprefix("Value error, ")
            for entry in error.errors()
        ]
    raise SettingsError("; ".join(faults))


def stray_settings() -> list[str]:
    """A warning for each `ASSOCD_*` variable that is no setting. Kubernetes makes some of its own, so none is fatal."""
    names = [name[len(_PREFIX) :].lower() for name in os.environ if name.upper().startswith(_PREFIX)]
    known = set(Settings.model_fields)
    if os.environ.get(f"{_PREFIX}API_KEYS"):
        known.add("api_key")  # a client's setting; without ASSOCD_API_KEYS it is probably a misspelling
    return [
        f"{_PREFIX}{name.upper()} is not a setting; {suggest(name, Settings.model_fields)}"
        for name in names
        if name not in known
    ]
