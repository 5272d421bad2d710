"""What an organiser, or a device's owner, does to a running fleet."""

import logging

from coordinator.coordinator import Coordinator
from machine.database import transaction
from protocol.errors import DiskFault
from protocol.identity import DeviceId
from protocol.messages.control import DeviceKind, Withdrawn

log = logging.getLogger(__name__)


def describe(hub: Coordinator, text: str, label: str | None, kind: DeviceKind | None) -> DeviceId:
    device = hub.fleet.find(text)
    hub.fleet.describe(device, label, kind)
    if kind:
        hub.welcome(device)
        hub.trials.brief(device, None)
    return device.id


def revoke(hub: Coordinator, text: str) -> DeviceId:
    device = hub.fleet.find(text)
    if not device.revoked:
        hub.fleet.revoke(device)
        hub.records.note("revoke", device.id)
    # Also if it was revoked before, as a full disk may have cut that short.
    hub.roster.change_key()
    hub.relays.close_all(device.id)
    return device.id


def erase(hub: Coordinator, text: str) -> DeviceId:
    """Revoke a device, and erase all that is known of it, from the database's files too."""
    if (device := hub.fleet.find(text)).is_scrubbed:
        return device.id  # Its key can still ask, and each rewrite of the database holds up the fleet.
    device_id = revoke(hub, text)
    hub.relays.dismiss(device_id)
    database = hub.database
    database.execute("PRAGMA secure_delete = ON")
    with transaction(database, durable=True):
        for table in ("demand", "wants"):
            database.execute(f"DELETE FROM {table} WHERE subscriber = ?", [device_id])
        database.execute("DELETE FROM accusations WHERE ? IN (accused, accuser)", [device_id])
        hub.seeds.erase(device_id)
        hub.contacts.erase(device_id)
        hub.records.erase(device_id)
        hub.fleet.erase(device)
    # Rows that were deleted earlier may linger in free pages, and in the log.
    with transaction(database):
        database.execute("VACUUM")
        database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    hub.fleet.devices[device_id].is_scrubbed = True
    return device_id


def withdraw(hub: Coordinator, name: str) -> Withdrawn:
    withdrawn = hub.withdrawals.withdraw(name)
    for one in withdrawn.versions:
        hub.records.note("withdraw", name=one)
    hub.seeds.forget(withdrawn.versions)
    hub.replan_now()
    for device in hub.fleet.members():
        device.send(withdrawn)
    try:
        hub.relays.withdraw(withdrawn.digests)
    except DiskFault as fault:
        # The relays have dropped their copies by themselves, and the origin's must still be deleted.
        log.warning("relay slots stay reserved until their requests end: %s", fault)
    return withdrawn
