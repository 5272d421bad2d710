"""What an organiser, or a device's owner, does to a running fleet."""

import logging
from collections.abc import Sequence
from contextlib import suppress

from coordinator.content.catalogue import Catalogue, Draft
from coordinator.content.withdrawals import frames_of
from coordinator.coordinator import Coordinator
from coordinator.scheduling import Steps, batched, each, finish
from machine.database import transaction
from protocol.errors import BadInput, DiskFault
from protocol.identity import DeviceId
from protocol.messages.control import DeviceKind
from protocol.messages.from_coordinator import Withdrawn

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
    """A file or a folder, in every version, without a pause."""
    return finish(change_catalogue(coordinator, (), names_to_withdraw(coordinator.catalogue, name)))


def names_to_withdraw(catalogue: Catalogue, name: str) -> list[str]:
    if not (names := [name] if name in catalogue.contents else catalogue.names(name + "/")):
        raise BadInput(f"nothing is published as {name!r}; `sidehop catalogue` lists what is")
    return names


def change_catalogue(coordinator: Coordinator, drafts: Sequence[Draft], gone: list[str]) -> Steps[Withdrawn]:
    """Publish files and withdraw others, as one change. The segments that they share stay.

    What leaves the catalogue leaves the plan, the relay orders and the devices.
    """
    catalogue, withdrawals, leaving = coordinator.catalogue, coordinator.withdrawals, dict.fromkeys(gone)
    before, serial = withdrawals.serial, withdrawals.next_serial()
    change = yield from catalogue.prepare(drafts, leaving, serial)
    parts = yield from withdrawals.gather(gone, serial)
    catalogue.commit(change)
    if gone:
        coordinator.seeds.forget(leaving)
        coordinator.replan_now()
    try:
        yield from catalogue.follow_up(change)
    finally:
        withdrawals.add(parts)
        if gone:
            coordinator.bulletins.renew()
    withdrawn = Withdrawn(serial, {}, [])
    if not gone:
        return withdrawn
    for notice in (notices := (yield from withdrawals.notices(before))):
        withdrawn.versions.update(notice.message.versions)
        withdrawn.digests.extend(notice.message.digests)
        yield None
    for device in coordinator.fleet.members():
        if connection := device.connection:
            frames = yield from frames_of(notices, device.pages)
            if device.connection is connection:  # Otherwise its hello brings them.
                device.send_encoded(frames)
    try:
        coordinator.relays.withdraw(set(withdrawn.digests))
    except DiskFault as fault:
        # The relays have dropped their copies by themselves, and the origin's must still be deleted.
        log.warning("relay slots stay reserved until their requests end: %s", fault)
    yield from each(batched(gone), coordinator.history.add_withdrawals)
    with suppress(DiskFault):  # The rows are of no use, and are forgotten with age.
        yield from coordinator.demand.forget(gone)
    return withdrawn
