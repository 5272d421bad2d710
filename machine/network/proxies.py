"""Which proxy the environment names for a URL."""

from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network
from urllib.request import getproxies_environment

import aiohttp
from yarl import URL


class UnusableProxy(aiohttp.ClientError):
    """The proxy is out of reach, or is not an HTTP proxy. Its owner would not want it gone round."""


def proxy_for(url: URL) -> URL | None:
    """By http_proxy, https_proxy, all_proxy and no_proxy, in either case. Loopback never has one."""
    variables, host = getproxies_environment(), (url.raw_host or "").lower().rstrip(".")
    scheme = "https" if url.scheme in ("https", "wss") else "http"
    kind = scheme if scheme in variables else "all"
    exceptions = variables.get("no", "").lower().replace(",", " ").split()
    if kind not in variables or _is_loopback(host) or any(_covers(one, host, url.port) for one in exceptions):
        return None
    text = variables[kind].strip()
    try:
        proxy = URL(text if "://" in text else f"http://{text}")
        if proxy.scheme in ("http", "https") and proxy.host and proxy.port:
            return proxy
    except ValueError:
        pass
    # The value is not shown, since it may hold a password.
    raise UnusableProxy(f"{kind}_proxy is not an http:// or https:// proxy (set {scheme}_proxy, or no_proxy)")


def _is_loopback(host: str) -> bool:
    if address := _address(host):
        return address.is_loopback or address.is_unspecified
    return f".{host}".endswith(".localhost")


def _covers(exception: str, host: str, port: int | None) -> bool:
    """One entry of no_proxy: `*`, a domain, an address or a network, perhaps with a port."""
    if exception.count(":") == 1 or "]:" in exception:
        exception, _, only_port = exception.rpartition(":")
        if only_port != str(port):
            return False
    if exception == "*":
        return True
    if address := _address(host):
        try:
            return address in ip_network(exception.strip("[]"), strict=False)
        except ValueError:
            return False
    return f".{host}".endswith("." + exception.strip("*."))


def _address(host: str) -> IPv4Address | IPv6Address | None:
    try:
        address = ip_address(host)
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address
