"""What an organiser, or a device's owner, does to a running fleet."""

from coordinator.hub import Coordinator
from machine.database import transaction
from protocol.identity import DeviceId
from protocol.messages import DeviceKind, Withdrawn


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
        hub.roster.change_key()
        hub.relays.close_all(device.id)
    return device.id


def erase(hub: Coordinator, text: str) -> DeviceId:
    """Revoke a device, and erase all that is known of it, from the database's files too."""
    device_id = revoke(hub, text)
    hub.replan_now()
    database = hub.database
    database.execute("PRAGMA secure_delete = ON")
    with transaction(database, durable=True):
        database.execute("DELETE FROM demand WHERE subscriber = ?", [device_id])
        database.execute("DELETE FROM accusations WHERE ? IN (accused, accuser)", [device_id])
        hub.contacts.erase(device_id)
        hub.records.erase(device_id)
        hub.fleet.erase(hub.fleet.devices[device_id])
    # Rows that were deleted earlier may linger in free pages, and in the log.
    with transaction(database):
        database.execute("VACUUM")
        database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    return device_id


def withdraw(hub: Coordinator, name: str) -> Withdrawn:
    withdrawn = hub.withdrawals.withdraw(name)
    for one in withdrawn.versions:
        hub.records.note("withdraw", name=one)
    hub.seeds.forget(withdrawn.versions)
    hub.replan_now()
    for device in hub.fleet.members():
        device.send(withdrawn)
    for subscriber, request, relays in hub.relays.listing():
        for digest in withdrawn.digests if relays else ():
            hub.relays.got(subscriber, request, digest)
    return withdrawn
