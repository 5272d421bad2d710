"""A route to a server on loopback, which a test can cut."""

import socket
import socketserver
import threading
from contextlib import contextmanager, suppress


class _Forward(socketserver.BaseRequestHandler):
    def handle(self):
        with suppress(OSError), socket.create_connection(self.server.target) as onward:
            self.server.ends += [self.request, onward]
            back = threading.Thread(target=_pipe, args=(onward, self.request), daemon=True)
            back.start()
            _pipe(self.request, onward)
            back.join()


def _pipe(source, sink):
    with suppress(OSError):
        while data := source.recv(65536):
            sink.sendall(data)
    with suppress(OSError):
        sink.shutdown(socket.SHUT_RDWR)


@contextmanager
def route_to(address):
    """Gives the address to use in its place. The route is gone when the context ends."""
    host, _, port = str(address).rpartition(":")
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), _Forward) as server:
        server.target, server.ends, server.daemon_threads = (host, int(port)), [], True
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        try:
            yield f"127.0.0.1:{server.server_address[1]}"
        finally:
            server.shutdown()
            for end in server.ends:
                with suppress(OSError):
                    end.shutdown(socket.SHUT_RDWR)
