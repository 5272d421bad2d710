"""Which addresses an agent gives to its neighbours, and which of theirs it dials."""

import socket
from ipaddress import IPv4Address, IPv4Network

from machine.network.interfaces import local_hosts


def _listening_hosts(listen_host: str) -> list[str]:
    """The IPv4 addresses that `--listen` stands for."""
    if listen_host in ("0.0.0.0", "::"):
        return local_hosts()
    try:
        return [str(IPv4Address(listen_host.replace("localhost", "127.0.0.1")))]
    except ValueError:
        return []


def _source_for(host: str) -> str | None:
    """Connecting a datagram socket picks the route, and sends nothing."""
    try:
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
            probe.connect((host, 9))
            return str(probe.getsockname()[0])
    except OSError:
        return None


class SystemLan:
    """Tells from the system's interfaces and routes which addresses are on a local network."""

    def __init__(self, listen_host: str) -> None:
        self._listen_host = listen_host

    def own_hosts(self) -> list[str]:
        return _listening_hosts(self._listen_host)

    def own_host(self) -> str | None:
        return next(iter(self.own_hosts()), None)

    def leads_to(self, host: str) -> bool:
        address = IPv4Address(host)
        source = None if address.is_multicast or address.is_reserved else _source_for(host)
        if source is None or source not in self.own_hosts():
            return False
        # A default route leads anywhere. A campus with public addresses has them from one block.
        return not address.is_global or address in IPv4Network(f"{source}/16", strict=False)
