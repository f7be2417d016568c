"""The proxy that the environment names for a server.

httpx would set up every proxy and exception in the environment, and fail on one that has no bearing on this server.
"""

import ipaddress
import re
from contextlib import suppress
from importlib.util import find_spec
from urllib.request import getproxies

import httpx

from assocd.core.errors import TransportError


def find_proxy(server: httpx.URL) -> httpx.Proxy | None:
    named = getproxies()
    scheme = server.scheme if named.get(server.scheme) else "all"
    exceptions = re.findall(r"[^,\s]+", named.get("no", "").lower())
    if not (url := named.get(scheme)) or any(_covers(entry, server) for entry in exceptions):
        return None
    # The URL is not quoted, since it may hold a password.
    variable, bypass = f"{scheme.upper()}_PROXY", f"or add {server.host} to NO_PROXY"
    try:
        proxy = httpx.Proxy(url if "://" in url else f"http://{url}")
    except (ValueError, httpx.InvalidURL):
        proxy = None
    if proxy is None or not proxy.url.host or not 0 <= (proxy.url.port or 0) < 65_536:
        raise TransportError(f"{variable} is not an http, https or socks5 URL; correct it, {bypass}")
    if proxy.url.scheme.startswith("socks") and not find_spec("socksio"):
        raise TransportError(f"{variable} names a SOCKS proxy; run pip install 'httpx[socks]', {bypass}")
    return proxy


def _covers(entry: str, server: httpx.URL) -> bool:
    """Whether an entry of NO_PROXY is `*`, or the server's network, address or domain, with any scheme and port."""
    scheme, _, host = entry.rpartition("://")
    if scheme not in ("", "all", server.scheme):
        return False
    host = host.rstrip("/")
    if with_port := re.fullmatch(r"(\[.*\]|[^:]*):(\d+)", host):
        host = with_port[1]
        if int(with_port[2]) != (server.port or {"http": 80, "https": 443}[server.scheme]):
            return False
    with suppress(ValueError):
        return ipaddress.ip_address(server.host) in ipaddress.ip_network(re.sub(r"[][]", "", host), strict=False)
    domain = host.removeprefix("*")
    return not domain or server.host == domain or server.host.endswith("." + domain.removeprefix("."))
