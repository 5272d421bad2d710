"""What an organiser, or a device's owner, does to a running fleet."""

import logging

from coordinator.coordinator import Coordinator
from machine.database import transaction
from protocol.errors import DiskFault
from protocol.identity import DeviceId
from protocol.messages.control import DeviceKind, Withdrawn

log = logging.getLogger(__name__)


def describe(coordinator: Coordinator, text: str, label: str | None, kind: DeviceKind | None) -> DeviceId:
    device = coordinator.fleet.find(text)
    coordinator.fleet.describe(device, label, kind)
    if kind:
        coordinator.welcome(device)
        coordinator.trials.brief(device, None)
    return device.id


def revoke(coordinator: Coordinator, text: str) -> DeviceId:
    device = coordinator.fleet.find(text)
    if not device.revoked:
        coordinator.fleet.revoke(device)
        coordinator.history.note("revoke", device.id)
    # Also if it was revoked before, as a full disk may have cut that short.
    coordinator.beacon_keys.change_key()
    coordinator.relays.close_all(device.id)
    return device.id


def erase(coordinator: Coordinator, text: str) -> DeviceId:
    """Revoke a device, and erase all that is known of it, from the database's files too."""
    if (device := coordinator.fleet.find(text)).is_scrubbed:
        return device.id  # Its key can still ask, and each rewrite of the database holds up the fleet.
    device_id = revoke(coordinator, text)
    coordinator.relays.dismiss(device_id)
    database = coordinator.database
    database.execute("PRAGMA secure_delete = ON")
    with transaction(database, durable=True):
        for table in ("demand", "wants"):
            database.execute(f"DELETE FROM {table} WHERE subscriber = ?", [device_id])
        coordinator.seeds.erase(device_id)
        coordinator.contacts.erase(device_id)
        coordinator.pushes.erase(device_id)
        coordinator.history.erase(device_id)
        coordinator.fleet.erase(device)
    # Rows that were deleted earlier may linger in free pages, and in the log.
    with transaction(database):
        database.execute("VACUUM")
        database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    coordinator.fleet.devices[device_id].is_scrubbed = True
    return device_id


def withdraw(coordinator: Coordinator, name: str) -> Withdrawn:
    return spread_withdrawal(coordinator, coordinator.withdrawals.withdraw(name))


def spread_withdrawal(coordinator: Coordinator, withdrawn: Withdrawn) -> Withdrawn:
    """What has left the catalogue leaves the plan, the relay orders and the devices."""
    for one in withdrawn.versions:
        coordinator.history.note("withdraw", name=one)
    coordinator.seeds.forget(withdrawn.versions)
    coordinator.replan_now()
    for device in coordinator.fleet.members():
        device.send(withdrawn)
    try:
        coordinator.relays.withdraw(set(withdrawn.digests))
    except DiskFault as fault:
        # The relays have dropped their copies by themselves, and the origin's must still be deleted.
        log.warning("relay slots stay reserved until their requests end: %s", fault)
    return withdrawn
