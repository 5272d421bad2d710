"""A listener outlasts its callers. Each test also runs with Windows's way of accepting, on every system."""

import asyncio
import errno
import socket
import threading
from types import SimpleNamespace

import pytest
from aiohttp import web

from machine.network.listener import Admission, Listener
from machine.network.web import listening
from sidehop.demo.gate import Gate
from tests.support.real import LOOPBACK, eventually
from tests.support.resets import reset, reset_connections


@pytest.fixture(params=["this system", "Windows"], autouse=True)
def each_way(request, monkeypatch):
    if request.param == "Windows":
        monkeypatch.setattr("machine.network.accepting.sys", SimpleNamespace(platform="win32"))


async def is_served(address):
    reader, writer = await asyncio.open_connection(*address)
    try:
        writer.write(b"GET / HTTP/1.1\r\nHost: x\r\n\r\n")
        return await asyncio.wait_for(reader.read(4), 30) == b"HTTP"
    except ConnectionError:
        return False
    finally:
        writer.close()


async def test_connections_that_are_reset_before_they_are_accepted_do_no_harm(caplog):
    async with listening(web.Application(), LOOPBACK) as address, Gate(address) as gate:
        gate.open()
        for listener in (address, gate.address):
            assert await is_served(listener)
            reset_connections(listener)
            assert await is_served(listener)
    assert not caplog.records


async def test_a_connection_that_is_reset_gives_its_place_back(monkeypatch):
    listeners, on = [], Listener.on
    monkeypatch.setattr(Listener, "on", lambda *given: listeners.append(on(*given)) or listeners[0])
    async with listening(web.Application(), LOOPBACK, admission=Admission(connections=1)) as address:
        with socket.create_connection(address) as caller:
            await eventually(lambda: listeners[0].connections == 1)
            assert not await is_served(address)
            reset(caller)
        await eventually(lambda: listeners[0].connections == 0)
        assert await is_served(address)


async def test_a_lack_of_sockets_is_waited_out(monkeypatch):
    faults, accept = [OSError(errno.EMFILE, "Too many open files"), ConnectionAbortedError()], Listener.accept

    def failing(listener):
        if faults:
            raise faults.pop()
        return accept(listener)

    monkeypatch.setattr(Listener, "accept", failing)
    monkeypatch.setattr("machine.network.accepting.RETRY_S", 0.01)
    monkeypatch.setattr("asyncio.constants.ACCEPT_RETRY_DELAY", 0.01)
    async with listening(web.Application(), LOOPBACK) as address:
        assert await is_served(address)
    assert not faults


async def test_a_closed_server_leaves_its_port_free_and_no_thread():
    async with listening(web.Application(), LOOPBACK) as address:
        assert await is_served(address)
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("listener")]
    async with listening(web.Application(), address):
        assert await is_served(address)
