"""What a running program logs when a connection ends badly."""

import asyncio
import socket

import pytest

from sidehop.cli.local import server


class Sender(asyncio.Protocol):
    """Loses its connection just as it may write again, as TLS does when that write meets a reset."""

    def __init__(self, has_bug):
        self.has_bug, self.lost = has_bug, asyncio.Event()

    def connection_made(self, transport):
        self.transport = transport
        transport.write(bytes(4_000_000))

    def resume_writing(self):
        self.transport.abort()

    def connection_lost(self, error):
        self.lost.set()
        if self.has_bug:
            raise AttributeError("a bug of our own")


@pytest.mark.parametrize(("has_bug", "logged"), [(False, []), (True, ["a bug of our own"])])
def test_a_peer_that_leaves_amid_a_send_is_no_error_and_hides_none(monkeypatch, caplog, has_bug, logged):
    async def main():
        loop, (ours, theirs) = asyncio.get_running_loop(), socket.socketpair()
        with theirs:
            theirs.setblocking(False)
            _, sender = await loop.create_connection(lambda: Sender(has_bug), sock=ours)
            while await loop.sock_recv(theirs, 2**20):
                pass
            await sender.lost.wait()
            await asyncio.sleep(0)

    monkeypatch.setattr(server, "start_logging", lambda: None)
    server.run_until_stopped(main())
    assert [str(record.exc_info[1]) for record in caplog.records if record.exc_info] == logged
