"""The calling side of the network: failed links and bounded answers."""

import asyncio
import ssl

import aiohttp

from machine.network.proxies import UnusableProxy
from machine.network.socket_errors import error_number, error_words
from protocol.errors import ProtocolError

LINK_ERRORS = (aiohttp.ClientError, OSError)
SIGN_IN = "if this network has a sign-in page, open it in a browser"


def link_fault(error: BaseException) -> str:
    """A few words for one of `LINK_ERRORS`."""
    if isinstance(error, UnusableProxy):
        return str(error)
    if isinstance(error, aiohttp.ClientHttpProxyError):
        return proxy_refusal(error.status)
    if isinstance(error, TimeoutError):
        return "no answer in time"
    if isinstance(error, aiohttp.ClientSSLError | ssl.SSLCertVerificationError):
        is_certificate = isinstance(error, ssl.SSLCertVerificationError)
        cause = "its certificate is not trusted" if is_certificate else "no secure connection can be made"
        return f"{cause} (a network's sign-in page or filter may be answering in its place)"
    if isinstance(error, aiohttp.ClientResponseError):
        return "the answer is not HTTP"
    if isinstance(error, aiohttp.ClientConnectorDNSError):
        return "its host name is not known"
    if isinstance(error, OSError) and not isinstance(error, ssl.SSLError) and error_number(error) > 1:
        return error_words(error)
    return "the connection broke"


def proxy_refusal(status: int) -> str:
    if status == 407:
        return "the proxy wants a name and password (407), as in https_proxy=http://NAME:PASSWORD@HOST:PORT"
    return f"the proxy answers {status}"


async def read_limited(response: aiohttp.ClientResponse, limit_bytes: int) -> bytes:
    body = bytearray()
    async for chunk in response.content.iter_any():
        body += chunk
        if len(body) > limit_bytes:
            raise ProtocolError(f"an answer was longer than {limit_bytes} bytes")
    return bytes(body)


async def read_up_to(response: aiohttp.ClientResponse, size_bytes: int) -> bytes:
    try:
        return await response.content.readexactly(size_bytes)
    except asyncio.IncompleteReadError as end:
        return end.partial
