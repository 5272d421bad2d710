"""The local networks that this device is on, as against its uplinks, tunnels and container bridges."""

import re
import socket
from collections.abc import Callable
from ipaddress import IPv4Address, IPv4Network

import ifaddr

_NOT_LOCAL = re.compile(
    r"ww|ppp|rmnet|usb\d|bnep|pdp_ip|u?tun|tap|wg|tailscale|zt|docker|podman|virbr|lx[cd]br|br-|veth|vmnet|vbox"
    r"|.*(cellular|mobile broadband|virtual|vpn|wireguard)",
    re.IGNORECASE,
)
_WIRELESS = re.compile(r"wl|.*(wi-?fi|wireless)", re.IGNORECASE)


def local_hosts() -> list[str]:
    """IPv4 addresses, those on Wi-Fi first. Interfaces are told apart by name, which every system offers."""
    adapters = [adapter for adapter in ifaddr.get_adapters() if not _NOT_LOCAL.match(adapter.nice_name)]
    adapters.sort(key=lambda adapter: not _WIRELESS.match(adapter.nice_name))
    hosts = [IPv4Address(ip.ip) for adapter in adapters for ip in adapter.ips if isinstance(ip.ip, str)]
    # Windows gives a link-local address even to an adapter that is unplugged.
    return [str(host) for host in sorted(hosts, key=lambda host: host.is_link_local) if not host.is_loopback]


def listening_hosts(listen_host: str, every_host: Callable[[], list[str]]) -> list[str]:
    """The IPv4 addresses that `--listen` stands for."""
    if listen_host == "0.0.0.0":
        return every_host()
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

    def own_host(self) -> str | None:
        return next(iter(self._hosts()), None)

    def leads_to(self, host: str) -> bool:
        address = IPv4Address(host)
        source = None if address.is_multicast or address.is_reserved else _source_for(host)
        if source is None or source not in self._hosts():
            return False
        # A default route leads anywhere. A campus with public addresses has them from one block.
        return not address.is_global or address in IPv4Network(f"{source}/16", strict=False)

    def _hosts(self) -> list[str]:
        return listening_hosts(self._listen_host, local_hosts)
