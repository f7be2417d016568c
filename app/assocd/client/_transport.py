"""How a client reaches a server, and what it makes of each reply. Nothing here waits, so both clients share it."""

import calendar
import math
import os
import random
import re
import ssl
import time
import zlib
from email.utils import parsedate_to_datetime
from typing import Any
from urllib.parse import unquote

import httpx
import orjson

from assocd import __version__
from assocd.core.errors import AssocdError, TransportError, UnauthorizedError
from assocd.wire import cbor
from assocd.wire.documents import decode_error

File = str | os.PathLike[str]

# Seconds between tries.
_FIRST_PAUSE = 0.1
_LONGEST_PAUSE = 10.0
# Seconds for which an idle connection is kept: below the server's 75, and above the period of a slow radar.
_KEEP_ALIVE = 60.0
# The faults that are retried. A read timeout is not, since asking again would only add to a busy server's load.
_PASSING = (httpx.NetworkError, httpx.RemoteProtocolError, httpx.ConnectTimeout, ConnectionError, ssl.SSLEOFError)
# httpx lets some of the socket's and of TLS's own errors through.
FAULTS = (httpx.RequestError, OSError)
_OWN_ID = re.compile(r"assocd-([0-9a-f]{8})-[0-9a-f]{16}")
# OpenSSL's words for what VERIFY_X509_STRICT refuses.
_NOT_STRICT = re.compile(
    r"key usage|Key Identifier|(not|marked) critical|name empty|Empty Subject|invalid CA", re.IGNORECASE
)
_jitter = random.SystemRandom()  # leaves the caller's seeded generator alone


def read_url(url: str) -> tuple[httpx.URL, str | None]:
    """The address that requests name, and the path of the Unix socket that they go through, if any."""
    if str(url).lower().startswith("unix:"):
        if path := re.fullmatch(r"(?://)?+(/[^\0]+)", unquote(str(url)[5:], errors="surrogateescape")):
            return httpx.URL("http://localhost"), path[1]
        raise TransportError("a Unix socket's URL must give its whole path, as unix:///run/assocd.sock does")
    try:
        address = httpx.URL(url)
        if address.scheme in ("http", "https") and address.host and 0 <= (address.port or 0) < 65_536:
            return address, None
    except httpx.InvalidURL:
        pass
    raise TransportError("the URL must give a scheme and a host, as http://127.0.0.1:8000 does")


def connection_settings(address: httpx.URL, api_key: str | None, timeout: float) -> dict[str, Any]:
    """Arguments for an httpx client."""
    if not 0 < timeout < math.inf:
        raise ValueError(f"timeout must be a number of seconds above 0, not {timeout}")
    headers = {"Content-Type": "application/json", "User-Agent": f"assocd/{__version__}"}
    key = (os.environ.get("ASSOCD_API_KEY", "") if api_key is None else api_key).strip()
    if not (key.isascii() and key.isprintable()):
        raise UnauthorizedError("the API key must be printable ASCII; check api_key or ASSOCD_API_KEY")
    if key and api_key and address.userinfo:
        raise UnauthorizedError(
            "api_key and the user:password@ in the URL both need the one Authorization header; give only one of them"
        )
    if key and not address.userinfo:
        headers["Authorization"] = f"Bearer {key}"
    return {
        "base_url": address,
        "trust_env": False,
        "headers": headers,
        "timeout": httpx.Timeout(timeout, connect=min(timeout, 5), pool=None),
        # More requests at once than this would overflow the queue of a server with default settings.
        "limits": httpx.Limits(max_connections=32, max_keepalive_connections=32, keepalive_expiry=_KEEP_ALIVE),
    }


def tls_context(
    address: httpx.URL, ca_file: File | None, cert_file: File | None, key_file: File | None
) -> ssl.SSLContext:
    if key_file and not cert_file:
        raise ValueError("key_file needs cert_file")
    try:
        if ca_file:
            context = ssl.create_default_context(cafile=ca_file)
        else:  # plain HTTP needs no authorities, so does not read SSL_CERT_FILE
            context = (
                httpx.create_ssl_context() if address.scheme == "https" else ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
            )
    except OSError as error:
        raise TransportError(f"cannot read PEM certificates from {ca_file or 'SSL_CERT_FILE'}: {error}") from error
    try:
        if cert_file:
            context.load_cert_chain(cert_file, key_file, password="")
    except OSError as error:
        raise TransportError(
            f"cannot read a PEM certificate from {cert_file} with its unencrypted key from {key_file or cert_file}: "
            f"{error}"
        ) from error
    return context


class _StrayReplyError(httpx.RemoteProtocolError):
    pass


class CborRefusedError(Exception):
    """The server or a proxy refused a body in CBOR. `for_size` is true if it was only too large."""

    def __init__(self, for_size: bool) -> None:
        self.for_size = for_size


class Attempts:
    """The tries at one request. After each failure, it raises the error or sets `pause`, the seconds to wait."""

    def __init__(self, server: str, retries: int, path: str, body: bytes | None, accept_cbor: bool) -> None:
        self._server, self._retries, self._failed, self.pause = server, retries, 0, 0.0
        self._checksum = f"{zlib.crc32(body or b'', zlib.crc32(path.encode())):08x}"
        headers = {"X-Request-ID": f"assocd-{self._checksum}-{os.urandom(8).hex()}"}
        self._in_cbor = cbor.is_cbor(body or b"")
        if self._in_cbor:
            headers["Content-Type"] = cbor.MEDIA_TYPE
        if accept_cbor:
            headers["Accept"] = f"{cbor.MEDIA_TYPE}, application/json"
        verb = "GET" if body is None else "POST"
        self.request: dict[str, Any] = {"method": verb, "url": path, "content": body, "headers": headers}  # for httpx

    def check_owner(self, response: httpx.Response) -> None:
        """Refuse a reply that has the id of a different request. It is left unread, which closes its connection.

        A proxy may drop or replace the id, so only one of this client's form counts. A proxy may also answer from a
        cache, so only the checksum of the request must agree.
        """
        checksums = _OWN_ID.findall(response.headers.get("X-Request-ID", ""))
        if checksums and self._checksum not in checksums:
            raise _StrayReplyError("the reply belongs to another request")

    def after_fault(self, fault: Exception) -> None:
        cause = f"{type(fault).__name__.lstrip('_')}: {fault}".removesuffix(": ")
        tls = "SSL" in cause and "EOF" not in cause  # the latter is only a broken connection
        is_busy_proxy = isinstance(fault, httpx.ProxyError) and str(fault).startswith(("502", "503"))
        if (is_busy_proxy or (isinstance(fault, _PASSING) and not tls)) and self._failed < self._retries:
            return self._back_off(0)
        if isinstance(fault, _StrayReplyError):
            hint = "check any proxy or cache on the way"
        elif isinstance(fault, httpx.ProxyError):
            hint = "the proxy refused; check it and any user:password@ in HTTPS_PROXY or ALL_PROXY, or use NO_PROXY"
        elif "CERTIFICATE_VERIFY_FAILED" in cause:
            hint = _certificate_advice(cause)
        elif tls:
            hint = "check that the server speaks https, and whether it needs a client certificate (cert_file)"
        elif isinstance(fault, httpx.ReadTimeout | httpx.WriteTimeout):
            hint = "raise timeout, or send a smaller problem"
        elif self._server.startswith("https") and not isinstance(fault, httpx.ConnectError | httpx.ConnectTimeout):
            hint = "check whether the server needs a client certificate (cert_file)"
        else:
            hint = "check the URL, and that the server is running"
        tries = f" in {self._failed + 1} tries" if self._failed else ""
        raise TransportError(f"no answer from {self._server}{tries} ({cause}); {hint}") from fault

    def after_refusal(self, response: httpx.Response) -> None:
        if response.status_code in (502, 503) and self._failed < self._retries:
            return self._back_off(_retry_after(response.headers.get("Retry-After", "")))
        error = self._error(response)
        # Small numbers are shorter as text, so a body that is too large as a whole may fit as JSON.
        for_size = response.status_code == 413 and not any(fault.pointer for fault in error.errors)
        if self._in_cbor and (for_size or response.status_code in (400, 415)):
            raise CborRefusedError(for_size)
        raise error

    def _back_off(self, asked: float) -> None:
        backoff = _FIRST_PAUSE * 2.0 ** min(self._failed, 10)
        self._failed += 1
        self.pause = min(max(asked, backoff) * _jitter.uniform(1, 1.25), _LONGEST_PAUSE)

    def _error(self, response: httpx.Response) -> AssocdError:
        try:
            error = decode_error(orjson.loads(response.content))
        except (ValueError, LookupError, TypeError, AttributeError):
            pass
        else:
            if isinstance(error, UnauthorizedError):
                if response.request.url.userinfo:
                    return UnauthorizedError(
                        f"{self._server} needs a key, and the user:password@ in the URL takes its place; remove that"
                    )
                if "Authorization" in response.request.headers:
                    return UnauthorizedError(f"{self._server} does not know this key; check api_key or ASSOCD_API_KEY")
                return UnauthorizedError(f"{self._server} needs a key; give api_key, or set ASSOCD_API_KEY")
            if response.status_code not in (404, 405):
                return error
        moved = response.headers.get("Location")
        said = f"moved to {moved}" if moved else " ".join(response.text[:2_000].split())
        return TransportError(
            f"{self._server} gave HTTP {response.status_code} {response.reason_phrase} for "
            f"{response.request.url.path}, not an answer from assocd: {said[:200]!r}; check the URL and any proxy"
        )


def is_answer(response: httpx.Response) -> bool:
    media_type = response.headers.get("Content-Type", "")
    return response.status_code == 200 and media_type.startswith(("application/json", cbor.MEDIA_TYPE))


def _certificate_advice(cause: str) -> str:
    if _NOT_STRICT.search(cause):
        return (
            "a certificate in the chain breaks RFC 5280, which Python checks strictly from 3.13; issue it again: an "
            "authority's with basicConstraints=critical,CA:TRUE and keyUsage=critical,keyCertSign "
            "(openssl req -addext), and the server's with subjectAltName and authorityKeyIdentifier=keyid"
        )
    if re.search(r"issuer|self.signed|signature", cause):
        return "ca_file must hold the certificate of the authority that signed the server's"
    return "check the URL's host name against the server's certificate, and the dates of its chain against the clock"


def _retry_after(header: str) -> float:
    """The seconds that a Retry-After header asks for, as a number or a date (UTC by default); 0 if unreadable."""
    if header.isascii() and header.isdigit():
        return float(header)
    try:
        return calendar.timegm(parsedate_to_datetime(header).utctimetuple()) - time.time()
    except (ValueError, OverflowError):
        return 0
