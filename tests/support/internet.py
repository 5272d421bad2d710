"""What lies between a device and an origin, on loopback: a server that follows a script, and a proxy."""

import asyncio
import re
import ssl
from base64 import b64encode
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from agent.adapters import membership
from agent.uplink import origin_fetcher

PAGE = b"<!DOCTYPE html><title>Hotel Wi-Fi</title>Please sign in"


def shorten_pauses(monkeypatch):
    """As many tries as ever. Their spacing is tested in virtual time."""
    for module in (origin_fetcher, membership):
        for name in [name for name in vars(module) if name.endswith("PAUSES_S")]:
            monkeypatch.setattr(module, name, (0.001,) * len(getattr(module, name)))


def http(status, body=b"", **headers):
    """A header set to None is left out."""
    headers = {"Content_Length": len(body), "Connection": "close"} | headers
    lines = [f"{name.replace('_', '-')}: {value}\r\n" for name, value in headers.items() if value is not None]
    return f"HTTP/1.1 {status} X\r\n{''.join(lines)}\r\n".encode() + body


def ranged(content, **headers):
    """Answers as a server with Range does."""

    def answer(head):
        if not (asked := re.search(r"Range: bytes=(\d+)-(\d+)", head)):
            return http(200, content, **headers)
        first, last = int(asked[1]), min(int(asked[2]), len(content) - 1)
        if first > last:
            return http(416, Content_Range=f"bytes */{len(content)}")
        stated = f"bytes {first}-{last}/{len(content)}"
        return http(206, content[first : last + 1], Content_Range=stated, **headers)

    return answer


def certified(folder, *hosts):
    """A server's context, and the file that makes a client trust it."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name.from_rfc4514_string(f"CN={hosts[0]}")
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now - timedelta(1), now + timedelta(1))
        .add_extension(x509.SubjectAlternativeName(map(x509.DNSName, hosts)), critical=False)
        # On Windows and macOS, truststore takes only authorities from SSL_CERT_FILE.
        .add_extension(x509.BasicConstraints(ca=True, path_length=None), critical=True)
        .sign(key, hashes.SHA256())
    )
    pem, file = serialization.Encoding.PEM, folder / f"{hosts[0]}.pem"
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    file.write_bytes(certificate.public_bytes(pem) + secret)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(file)
    return context, str(file)


@asynccontextmanager
async def _serving(state, answer, context):
    async def handle(reader, writer):
        with suppress(OSError, asyncio.IncompleteReadError, asyncio.CancelledError):
            state.heads.append(head := (await reader.readuntil(b"\r\n\r\n")).decode())
            await answer(head, reader, writer)
        writer.close()

    server = await asyncio.start_server(handle, "127.0.0.1", 0, ssl=context)
    state.heads, state.port = [], server.sockets[0].getsockname()[1]
    try:
        yield state
    finally:
        server.close()


def scripted(usual, context=None):
    """It gives the answers in `script` first, and then `usual`. Each is bytes, or made from the request."""

    async def answer(head, reader, writer):
        step = state.script.pop(0) if state.script else state.usual
        writer.write(step(head) if callable(step) else step)
        await writer.drain()

    state = SimpleNamespace(script=[], usual=usual)
    return _serving(state, answer, context)


def proxy(login=None, context=None):
    """To it, every host is 127.0.0.1. Tunnels go to the ports in `detours` first."""

    async def pipe(reader, writer):
        with suppress(OSError):
            while data := await reader.read(2**16):
                writer.write(data)
                await writer.drain()
        writer.close()

    async def answer(head, reader, writer):
        if login and f"Proxy-Authorization: Basic {b64encode(login.encode()).decode()}\r\n" not in head:
            writer.write(http(407))
            return
        port = int(re.match(r"\w+ (?:http://)?[^:/]+:(\d+)", head)[1])
        far_reader, far_writer = await asyncio.open_connection(
            "127.0.0.1", state.detours.pop(0) if state.detours else port
        )
        if head.startswith("CONNECT"):
            writer.write(b"HTTP/1.1 200 OK\r\n\r\n")
        else:
            far_writer.write(re.sub(r"http://[^/]+|Proxy-Authorization.*\n", "", head).encode())
        await asyncio.gather(pipe(reader, far_writer), pipe(far_reader, writer))

    state = SimpleNamespace(detours=[])
    return _serving(state, answer, context)
