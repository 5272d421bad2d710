"""A listening socket that limits its connections and their rate, and closes the rest as they come."""

import logging
import math
import socket
import sys
import time
from contextlib import suppress
from typing import Any, NamedTuple

from protocol.address import Address

log = logging.getLogger(__name__)

BACKLOG = 4096
MOST_REFUSED = 100
"""In one turn of the loop."""
BURST_S = 2.0
WARN_EVERY_S = 60.0
_SPARE_FILES = 1024


class Admission(NamedTuple):
    """How many connections a listener keeps, and how many new ones it takes in a second."""

    connections: int = 512
    per_s: float = math.inf


class _Connection(socket.socket):
    listener: "Listener | None" = None

    def shutdown(self, how: int) -> None:
        # Windows's event loop calls this before `close`, and skips that if this fails, as after a reset.
        with suppress(OSError):
            super().shutdown(how)

    def close(self) -> None:
        if self.listener:
            self.listener.connections -= 1
            self.listener = None
        super().close()


class Listener(socket.socket):
    """A socket that admits connections before TLS, whose buffers take the memory."""

    connections = 0
    most = 0
    per_s = math.inf
    _busy_until_s = 0.0
    _warned_s = -math.inf

    @classmethod
    def on(cls, address: Address, admission: Admission) -> "Listener":
        """On `[::]` it takes IPv4 too, since a laptop moves between networks of both kinds."""
        found = socket.getaddrinfo(
            address.host, address.port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE
        )
        family, *_, place = min(found, key=lambda one: one[0] != socket.AF_INET)
        both = address.host == "::" and socket.has_dualstack_ipv6()
        bound = socket.create_server(place, family=family, backlog=BACKLOG, dualstack_ipv6=both)
        listener = cls(fileno=bound.detach())
        listener.most, listener.per_s = _within_file_limit(admission.connections), admission.per_s
        return listener

    def accept(self) -> tuple[socket.socket, Any]:
        for _ in range(MOST_REFUSED):
            plain, peer = super().accept()
            # If a fleet's handshakes queued, each would run out of time, and none would ever finish.
            now_s = time.monotonic()
            if self.connections < self.most and self._busy_until_s < now_s + BURST_S:
                break
            plain.close()
            if now_s > self._warned_s + WARN_EVERY_S:
                self._warned_s = now_s
                cause = (
                    "come too fast" if self.connections < self.most else f"are at their limit of {self.most}"
                )
                log.warning("connections to port %d %s, so some are refused", self.getsockname()[1], cause)
        else:
            raise BlockingIOError  # The loop does its other work, and comes back for the rest.
        self._busy_until_s = max(self._busy_until_s, now_s) + 1 / self.per_s
        self.connections += 1
        # asyncio turns Nagle's algorithm off only on a socket that says that it is TCP.
        connection = _Connection(plain.family, plain.type, socket.IPPROTO_TCP, plain.detach())
        connection.listener = self
        return connection, peer


def _within_file_limit(connections: int) -> int:
    """Raises the limit on open files as far as needed, if it may."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = connections + _SPARE_FILES
        if 0 <= soft < wanted:
            with suppress(ValueError, OSError):
                resource.setrlimit(
                    resource.RLIMIT_NOFILE, (raised := wanted if hard < 0 else min(wanted, hard), hard)
                )
                soft = raised
            return min(connections, max(soft - _SPARE_FILES, soft // 2))
    return connections
