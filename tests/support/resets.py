"""Callers that go away rudely, as a program does that is killed."""

import socket
import struct
import sys

_NO_LINGER = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)


def reset(caller):
    caller.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _NO_LINGER)
    caller.close()


def reset_connections(address, count=5):
    """It blocks, so a server on the caller's own event loop finds them all reset before it accepts one."""
    for _ in range(count):
        reset(socket.create_connection(address, timeout=30))
