"""The one kind of web session: the environment's proxy, the system's certificates, and URLs as written."""

import os
import re
import ssl
from contextlib import suppress
from functools import lru_cache
from string import punctuation
from typing import Any
from urllib.parse import quote

import aiohttp
import truststore
from aiohttp import hdrs
from aiohttp.connector import Connection
from yarl import URL

from machine.network.client import link_fault
from machine.network.proxies import UnusableProxy, proxy_for

_PARTS = re.compile(r"([^/?#]*//[^/?#]*)([^?#]*)([^#]*)")
_LONE_PERCENT = re.compile("%(?![0-9A-Fa-f]{2})")
# What a browser leaves alone, so that an address copied from one is sent as it sent it.
_KEPT_IN_QUERY = "".join(set(punctuation) - set('"<>'))
_KEPT_IN_PATH = "".join(set(_KEPT_IN_QUERY) - set("\\^`{}"))


def web_session(timeout: aiohttp.ClientTimeout, *, direct: bool = False) -> aiohttp.ClientSession:
    """Give it URLs from `exact_url`. It keeps no cookies, reads no .netrc and decodes no Content-Encoding.

    A `direct` session is for peers, and uses no proxy.
    """
    return aiohttp.ClientSession(
        connector=_Connector(limit=0),
        request_class=aiohttp.ClientRequest if direct else _Request,
        timeout=timeout,
        cookie_jar=aiohttp.DummyCookieJar(),
        headers={hdrs.ACCEPT_ENCODING: "identity"},
        auto_decompress=False,
        requote_redirect_url=False,
        read_bufsize=2**19,
    )


def exact_url(text: str) -> URL:
    """Every escape stays as it is, since a signature may cover it. Only what cannot be sent is escaped.

    Raises `aiohttp.InvalidURL`, which is a `ValueError`.
    """
    with suppress(ValueError):
        if parts := _PARTS.match(text.strip()):
            path, query = _escape(parts[2], _KEPT_IN_PATH), _escape(parts[3], _KEPT_IN_QUERY)
            return URL(f"{URL(parts[1])}{path}{query}", encoded=True)
    raise aiohttp.InvalidURL(text)


def content_coding(response: aiohttp.ClientResponse) -> str | None:
    """Such as gzip, if the body is not the file's own bytes."""
    named = ",".join(response.headers.getall(hdrs.CONTENT_ENCODING, ())).lower().replace(",", " ").split()
    return ", ".join(coding for coding in named if coding != "identity") or None


def _escape(text: str, kept: str) -> str:
    return quote(_LONE_PERCENT.sub("%25", text), safe=kept, errors="surrogateescape")


class _Request(aiohttp.ClientRequest):
    """Made anew for each redirect, so each host gets its own choice of proxy.

    aiohttp's `trust_env` would also send the passwords in ~/.netrc, and knows nothing of all_proxy.
    """

    def __init__(self, method: str, url: URL, **options: Any) -> None:
        url = exact_url(str(url))
        if url.scheme in ("https", "wss") and options["ssl"] is True:
            options["ssl"] = _system_trust()
        super().__init__(method, url, **options)
        if proxy := proxy_for(url):
            to_proxy: dict[str, str] = {}
            if proxy.user or proxy.password:
                login = aiohttp.encode_basic_auth(proxy.user or "", proxy.password or "")
                # Inside a tunnel, the request's own headers reach the far end and not the proxy.
                (to_proxy if self.is_ssl() else self.headers)[hdrs.PROXY_AUTHORIZATION] = login
            self.update_proxy(proxy.origin(), None, to_proxy)


class _Connector(aiohttp.TCPConnector):
    async def connect(self, req: aiohttp.ClientRequest, *rest: Any, **options: Any) -> Connection:
        try:
            return await super().connect(req, *rest, **options)
        except aiohttp.ClientConnectorError as error:
            if req.proxy and (error.host, error.port) == (req.proxy.raw_host, req.proxy.port):
                raise UnusableProxy(f"the proxy at {req.proxy} fails ({link_fault(error)})") from error
            raise

    def _get_ssl_context(self, req: aiohttp.ClientRequest) -> ssl.SSLContext | None:
        """aiohttp would check an https:// proxy by the far end's context, which may trust only the fleet."""
        is_to_proxy = req.is_ssl() and req.session is None
        return _system_trust() if is_to_proxy else super()._get_ssl_context(req)


def _system_trust() -> ssl.SSLContext:
    return _trusting_also(os.environ.get("SSL_CERT_FILE"))


@lru_cache(maxsize=1)
def _trusting_also(file: str | None) -> ssl.SSLContext:
    """Made on first use, as most agents never call an outside server."""
    context = truststore.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if file:  # truststore reads the variable only on Linux.
        with suppress(OSError):
            context.load_verify_locations(file)
    return context
