import errno
import socket
from types import SimpleNamespace

import aiohttp
import pytest
from aiohttp import web

from machine.network.client import link_fault
from machine.network.session import web_session
from machine.network.web import cannot_listen, listening
from protocol.address import Address
from protocol.errors import BadInput


async def test_a_refused_connection_is_called_that():
    with socket.create_server(("127.0.0.1", 0)) as closed:
        port = closed.getsockname()[1]
    async with web_session(aiohttp.ClientTimeout(total=60), direct=True) as session:
        with pytest.raises(aiohttp.ClientError) as caught:
            await session.get(f"http://127.0.0.1:{port}/")
    assert link_fault(caught.value) == "connection refused"


@pytest.mark.parametrize(
    ("code", "words"),
    [(64, "connection reset by peer"), (1225, "connection refused"), (1232, "no route to host")],
)
def test_a_code_of_windows_is_found_however_aiohttp_wraps_it(code, words):
    error = OSError(errno.EINVAL, "in the user's language")
    error.winerror = code
    while_reading = aiohttp.ClientOSError(errno.EINVAL, error.strerror)
    while_reading.__cause__ = error
    while_connecting = aiohttp.ClientConnectorError(SimpleNamespace(), error)
    assert {link_fault(one) for one in (error, while_reading, while_connecting)} == {words}


async def test_an_address_that_cannot_be_listened_on_is_explained():
    with pytest.raises(BadInput, match="cannot assign requested address"):
        async with listening(web.Application(), Address("192.0.2.1", 0)):
            pass


def test_a_high_port_that_is_denied_is_not_blamed_on_its_number():
    denied = PermissionError(errno.EACCES, "denied")
    assert "from 1024 up" in cannot_listen(Address("127.0.0.1", 80), denied)
    assert "keeps port 7421" in cannot_listen(Address("127.0.0.1", 7421), denied)
