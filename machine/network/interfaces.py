"""This machine's addresses on local networks, as against its uplinks, tunnels and container bridges."""

import re
from ipaddress import IPv4Address, IPv6Address

import ifaddr
import psutil

_NOT_LOCAL = re.compile(
    r"ww|ppp|rmnet|usb\d|bnep|pdp_ip"
    r"|u?tun|tap|wg|tailscale|zt|zerotier|ipsec"
    r"|docker|podman|virbr|(lx[cd]|incus|mpqemu)br|br-|bridge1\d\d|veth|vmnet|vbox|cni|flannel|cali|cilium"
    r"|.*(cellular|mobile broadband|virtual|vpn|wireguard|tunnel)",
    re.IGNORECASE,
)
_WIRELESS = re.compile(r"wl|.*(wi-?fi|wireless)", re.IGNORECASE)


def local_hosts(*, wifi_first: bool = True) -> list[str]:
    """IPv4 addresses at which neighbours may reach this machine, otherwise in the system's order."""
    adapters = _local_adapters()
    if wifi_first:
        adapters.sort(key=lambda adapter: not _WIRELESS.match(adapter.nice_name))
    hosts = dict.fromkeys(IPv4Address(ip.ip) for one in adapters for ip in one.ips if isinstance(ip.ip, str))
    # Windows gives a link-local address even to an adapter that is unplugged.
    return [str(host) for host in sorted(hosts, key=lambda host: host.is_link_local) if not host.is_loopback]


def local_ipv6_hosts() -> list[str]:
    """Without the link-local ones, which an interface has even where there is no network."""
    hosts = [IPv6Address(ip.ip[0]) for one in _local_adapters() for ip in one.ips if isinstance(ip.ip, tuple)]
    return [str(host) for host in hosts if not (host.is_loopback or host.is_link_local)]


def _local_adapters() -> list[ifaddr.Adapter]:
    """Every system offers names. A VPN may take any name, but outside Windows it is also point-to-point."""
    interfaces = {} if psutil.WINDOWS else psutil.net_if_addrs()
    tunnels = {name for name, addresses in interfaces.items() if any(one.ptp for one in addresses)}
    return [
        adapter
        for adapter in ifaddr.get_adapters()
        if adapter.name not in tunnels and not _NOT_LOCAL.match(adapter.nice_name)
    ]
