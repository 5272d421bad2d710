"""`sidehop invite`, `devices`, `device` and `revoke`."""

import sys
from pathlib import Path

from coordinator.record.status_types import CoordinatorStatus, DeviceStatus, Downloads
from protocol.address import Address
from protocol.errors import BadInput, check_range
from protocol.invite import Invite
from protocol.messages.control import DeviceKind
from protocol.units import parse_duration, show_count, show_duration, show_size
from sidehop.cli.local.client import LocalClient
from sidehop.cli.options.shared import All, Dir, Flag, Json, Whole, parsed, parsed_or_none
from sidehop.cli.output import report, warn
from sidehop.cli.output.qr import check_qr_file, save_qr, show_qr
from sidehop.cli.output.shortening import MOST_ROWS, short_table


def invite(
    *,
    uses: Whole = 1,
    count: Whole = 1,
    kind: DeviceKind | None = None,
    expires: str = "7d",
    address: str | None = None,
    qr: Flag = False,
    qr_file: Path | None = None,
    cancel: Flag = False,
    dir: Dir = None,
    json: Json = False,
) -> None:
    """Print a token that admits a device.

    Parameters
    ----------
    uses
        How many devices it admits.
    count
        Print this many tokens, one a line.
    kind
        The class of the devices that join with it.
    expires
        How long it can be used for.
    address
        The HOST:PORT at which they reach the coordinator, if not where it listens.
    qr
        Also draw it as a QR code, on standard error.
    qr_file
        Also save it as a QR code, in a .png or .svg file.
    cancel
        Make no invite, and end all those that are unused.
    """
    valid_s, client = parsed("expires", parse_duration, expires), LocalClient(dir, "coordinator")
    if cancel:
        ended = client.call("cancel_invites", int)
        report({"cancelled": ended}, f"cancelled {show_count(ended, 'invite')}", as_json=json)
        return
    check_range("uses", uses, 1, 100_000)
    check_range("count", count, 1, 1000)
    given = parsed_or_none("address", Address.parse, address)
    if given and (given.is_wildcard or not given.port):
        raise BadInput(f"--address: no device can call {given}; give this machine's address and port")
    if qr_file:
        check_qr_file(qr_file, count)
    tokens = [
        client.call("invite", str, valid_s=valid_s, address=address, uses=uses, kind=kind)
        for _ in range(count)
    ]
    coordinator = Invite.parse(tokens[0]).coordinator
    if qr_file:
        save_qr(tokens[0], qr_file)
    for token in tokens if qr else ():
        show_qr(token)
    if sys.stderr.isatty():
        whom = "one device" if uses == 1 else f"up to {uses} devices"
        warn(
            f"within {show_duration(valid_s)}, give a token to `sidehop setup --join` on {whom}. "
            f"It will call {coordinator}; --address changes that."
        )
    if coordinator.is_loopback and not given:
        warn(
            f"only this machine can join, at {coordinator}: the coordinator listens on no local network. "
            "For a VPN, give --address. For IPv6, start the coordinator with --listen '[::]:7420'."
        )
    document = {
        "token": tokens[0],
        "tokens": tokens,
        "uses": uses,
        "coordinator": str(coordinator),
        "expires_s": valid_s,
    }
    report(document, "\n".join(tokens), as_json=json)


def devices(*, all: All = False, dir: Dir = None, json: Json = False) -> None:
    """List the fleet's devices, with their slots and health."""
    listed = LocalClient(dir, "coordinator").call("status", CoordinatorStatus).devices
    report({"devices": listed}, show_devices(listed, None if all else MOST_ROWS), as_json=json)


def device(
    device: str,
    /,
    *,
    name: str | None = None,
    kind: DeviceKind | None = None,
    dir: Dir = None,
    json: Json = False,
) -> None:
    """Name a device, or class it.

    Parameters
    ----------
    device
        Its id or its name, as `sidehop devices` lists them.
    name
        Its new name.
    kind
        How it moves, in place of its owner's word. Only an unmetered device becomes an access point.
    """
    if name is None and kind is None:
        raise BadInput("nothing to change; give --name or --kind")
    client = LocalClient(dir, "coordinator")
    found = client.call("describe", str, text=device, label=name, kind=kind)
    changed = [one for one in client.call("status", CoordinatorStatus).devices if one.id == found]
    report(changed[0], show_devices(changed), as_json=json)


def revoke(device: str, /, *, erase: Flag = False, dir: Dir = None, json: Json = False) -> None:
    """Shut a device out of the fleet, for good.

    Parameters
    ----------
    device
        Its id or its name, as `sidehop devices` lists them.
    erase
        Also erase all that the coordinator knows of it, as `sidehop leave` on the device would.
    """
    found = LocalClient(dir, "coordinator").call("erase" if erase else "revoke", str, device=device)
    report({"revoked": found}, f"device {found} is revoked{', and its data erased' * erase}", as_json=json)


def show_devices(listed: list[DeviceStatus], most: int | None = None) -> str:
    """Of too many, those that need attention come first."""
    lead = ""
    if most and len(listed) > most:
        listed = sorted(listed, key=lambda one: (not one.problems, one.revoked, one.online))
        lead = (
            f"{len(listed):,} devices: {sum(one.online for one in listed):,} online, "
            f"{sum(one.revoked for one in listed):,} revoked, "
            f"{sum(bool(one.problems) for one in listed):,} with problems\n"
        )
    rows = [
        (
            one.id,
            one.label,
            _state(one),
            one.kind,
            one.version or "unknown",
            one.pins,
            f"{one.seed_slots} ({show_size(one.seed_bytes)})" if one.seed_bytes else one.seed_slots,
            f"{show_size(one.relay_bytes_reserved)} of {show_size(one.relay_bytes)}",
            "never" if one.contact_ago_s is None else f"{show_duration(one.contact_ago_s)} ago",
            show_size(one.delivered_bytes + one.passed_bytes),
        )
        for one in listed
    ]
    header = (
        "device",
        "name",
        "state",
        "kind",
        "version",
        "pins",
        "seed slots",
        "relay room",
        "last contact",
        "sent",
    )
    problems = [(one.label or one.id, problem) for one in listed for problem in one.problems]
    text = (
        lead + short_table(header, rows, "<<<<<>>>>>", most)
        if rows
        else "no devices yet; `sidehop invite` admits one"
    )
    paid = [
        (one.label or one.id, *map(show_size, sizes))
        for one in sorted(listed, key=lambda one: -one.downloads.metered_bytes)
        if any(sizes := _downloaded(one.downloads))
    ]
    if paid:
        text += "\n\n" + short_table(
            ("from the origin", "metered", "of it early", "for others", "free"), paid, "<>>>>", most
        )
    return text + (f"\n\n{short_table(('device', 'problem'), problems, '<<', most)}" if problems else "")


def _state(device: DeviceStatus) -> str:
    if device.revoked:
        return "revoked"
    if device.online:
        return (device.health and device.health.holding_back) or "online"
    if device.heard_ago_s is None:
        return "offline"
    ago = f"{show_duration(round(device.heard_ago_s))} ago"
    return f"heard by hand {ago}" if device.heard_by_hand else f"offline, heard {ago}"


def _downloaded(one: Downloads) -> tuple[int, ...]:
    return one.metered_bytes, one.early_bytes, one.for_others_bytes, one.free_bytes
