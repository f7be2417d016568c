"""The socket that the server listens on: a TCP port, or a Unix socket."""

import ipaddress
import os
import socket
import stat
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from urllib.parse import quote

from assocd import __version__
from assocd.api.logs import logger
from assocd.settings import Settings, SettingsError

_ANYONE = 0o666  # as for a port on loopback; the folder's permissions say who can reach it


def listen(settings: Settings) -> AbstractContextManager[socket.socket]:
    """Bind the socket that the settings name, and log its URL. Raises `SettingsError`.

    A Unix socket's file is removed on leaving the context. Listening beyond loopback with neither keys nor client
    certificates logs a warning.
    """
    return _on_port(settings) if settings.unix_socket is None else _on_path(settings.unix_socket.absolute())


def _on_port(settings: Settings) -> socket.socket:
    try:
        found = socket.getaddrinfo(settings.host, settings.port, type=socket.SOCK_STREAM)
        family, kind, protocol, _, address = found[0]
        listener = socket.socket(family, kind, protocol)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, os.name == "posix")
        try:
            listener.bind(address)
        except OSError:
            listener.close()
            raise
    except (OSError, UnicodeError) as error:
        raise SettingsError(f"cannot listen on {settings.host} port {settings.port}: {error}") from None
    host, port = listener.getsockname()[:2]
    _announce(f"{'https' if settings.tls_cert_file else 'http'}://{f'[{host}]' if ':' in host else host}:{port}")
    if not (ipaddress.ip_address(host).is_loopback or settings.api_keys or settings.tls_client_ca_file):
        logger.warning("listening on %s without keys: anyone who can reach it can use it; set ASSOCD_API_KEYS", host)
    return listener


@contextmanager
def _on_path(path: Path) -> Iterator[socket.socket]:
    if not hasattr(socket, "AF_UNIX"):
        raise SettingsError("this system has no Unix sockets; leave ASSOCD_UNIX_SOCKET out")
    with socket.socket(socket.AF_UNIX) as listener:
        try:
            _remove_stale(path)
            listener.bind(os.fspath(path))
            listener.listen()  # at once, or a second server would take this one's file for stale
            path.chmod(_ANYONE)
            own = path.stat()
        except OSError as error:
            cause = "its folder does not exist" if isinstance(error, FileNotFoundError) else error.strerror or error
            raise SettingsError(f"cannot listen on {path}: {cause}") from None
        _announce(f"unix://{quote(os.fsencode(path))}")
        try:
            yield listener
        finally:
            # A server that started while this one was ending may have put its own file there.
            with suppress(OSError):
                if os.path.samestat(own, now := path.stat()) and now.st_mtime_ns == own.st_mtime_ns:
                    path.unlink()


def _remove_stale(path: Path) -> None:
    """Remove a socket file that a killed server left. A live socket, or any other file, raises `SettingsError`."""
    if not os.path.lexists(path):
        return
    if not stat.S_ISSOCK(path.lstat().st_mode):
        raise SettingsError(f"cannot listen on {path}: it exists and is not a socket; remove it, or give another path")
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        try:
            with suppress(BlockingIOError):  # from a server that is too busy to accept
                probe.connect(os.fspath(path))
        except ConnectionRefusedError:
            path.unlink(missing_ok=True)
            return
    raise SettingsError(f"cannot listen on {path}: another server is listening there; stop it, or give another path")


def _announce(url: str) -> None:
    logger.info("assocd %s starting on %s", __version__, url, extra={"fields": {"url": url}})
