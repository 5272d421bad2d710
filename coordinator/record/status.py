"""A coordinator's state, as the organiser sees it."""

from collections import Counter
from typing import Any

from coordinator.coordinator import Coordinator
from coordinator.fleet.devices import Device
from coordinator.record.status_types import (
    CoordinatorStatus,
    DeviceStatus,
    Downloads,
    PeriodResult,
    TrialStatus,
)
from coordinator.scheduling import Steps
from protocol import wire
from protocol.accounting import SourceBytes
from protocol.messages.control import CLONE_REMEDY
from protocol.messages.report_entries import Health
from protocol.units import DAY_S

RIPE = "state = 'done' AND purpose != 'stream' AND segments AND opened_s + patience_s <= ?1"
"""The requests that count toward a failure rate at a time. Successes end first, so all get their patience."""
MOST_ACCUSED = 3
"""A device that blames more peers than this for bad data is likelier to be at fault than they are."""


def coordinator_status(coordinator: Coordinator, listen: str) -> Steps[CoordinatorStatus]:
    devices = yield from device_statuses(coordinator)
    plan, downloads = coordinator.planner.plan, coordinator.history.costs.of_fleet()
    delivered = SourceBytes(**dict(coordinator.database.execute("SELECT * FROM delivered")))
    # A request counts once it has ended, and downloads as they come. One download may serve two requests.
    own_bytes = max(0, delivered.origin - downloads.free_requested_bytes)
    metered_bytes = min(own_bytes + downloads.for_others_bytes, downloads.metered_bytes)
    return CoordinatorStatus(
        listen=listen,
        policy=coordinator.settings.policy.name,
        contents=len(coordinator.catalogue.contents),
        size_bytes=coordinator.catalogue.total_bytes,
        segment_bytes=coordinator.catalogue.segment_bytes,
        open_requests=len(coordinator.requests),
        seed_rate=plan.rates.seed if plan.rates else None,
        relay_rate=plan.rates.relay if plan.rates else None,
        predicted_failure=plan.failure,
        lower_bound=plan.lower_bound,
        seeds_moved=plan.seeds_moved,
        bytes=delivered,
        devices=devices,
        trial=trial_status(coordinator),
        downloads=downloads,
        saved_bytes=delivered.total - metered_bytes,
    )


def device_statuses(coordinator: Coordinator) -> Steps[list[DeviceStatus]]:
    execute, unheard = coordinator.database.execute, [None, None, False, None, 0, 0]
    accusations = execute("SELECT accused, accuser FROM accusations").fetchall()
    blames = Counter(accuser for _, accuser in accusations)
    accusers = Counter(
        accused
        for accused, accuser in accusations
        if blames[accuser] <= MOST_ACCUSED and not coordinator.trust.is_unproven(accuser)
    )
    query = (
        "SELECT device, health, heard_s, is_heard_by_hand, last_contact_s, delivered_bytes, passed_bytes "
        "FROM vitals"
    )
    vitals = {device: rest for device, *rest in execute(query)}
    yield None
    downloads, statuses = coordinator.history.costs.by_device(), []
    for device in list(coordinator.fleet.devices.values()):
        if not device.has_left:
            own = vitals.get(device.id, unheard), downloads.get(device.id, Downloads())
            statuses.append(_device_status(coordinator, device, accusers[device.id], blames[device.id], *own))
        yield None
    return statuses


def trial_status(coordinator: Coordinator) -> TrialStatus | None:
    if not (trial := coordinator.trials.latest):
        return None
    query = (
        "SELECT count(*), total(from_origin) / total(segments), avg(predicted) FROM requests "
        f"WHERE {RIPE} AND purpose = 'trial' AND opened_s >= ?2 AND opened_s < ?3"
    )
    now_s, periods = coordinator.clock.now(), []
    for one in trial.periods:
        count, failure, predicted = coordinator.database.execute(
            query, [now_s, one.start_s, one.end_s]
        ).fetchone()
        requested, metered, free = coordinator.history.costs.of_period(trial.id, one)
        cost = requested, metered, free, metered / requested if requested else None
        periods.append(PeriodResult(one.policy, one.start_s, one.end_s, count, failure, predicted, *cost))
    return TrialStatus(trial.name, now_s, trial.end_s, periods)


def _device_status(
    coordinator: Coordinator,
    device: Device,
    accusers: int,
    blames: int,
    vitals: list[Any],
    downloads: Downloads,
) -> DeviceStatus:
    encoded, heard_s, is_heard_by_hand, last_contact_s, delivered_bytes, passed_bytes = vitals
    health, now_s = wire.decode(encoded, Health) if encoded else None, coordinator.clock.now()
    problems = list(health.problems if health else ())
    if accusers:
        problems.append(f"it sent bad data, say {accusers} of its peers")
    if blames > MOST_ACCUSED:
        problems.append(f"it blames {blames} peers for bad data, and is not believed")
    if device.is_cloned:
        problems.append(f"it runs as more than one agent, from copies of one card or folder; {CLONE_REMEDY}")
    if coordinator.trust.is_doubted(device.id):
        problems.append(
            "its peers do not get from it what it says it holds, so the plan does not count on it"
        )
    if max(device.contact_allowance.refused_s, device.record_allowance.refused_s) > now_s - DAY_S:
        problems.append("it reports more than is kept for one device, so its record has gaps")
    if device.given_kind not in (None, device.capacity.kind) and device.said:
        problems.append("it cannot be an access point while its uplink is metered")
    if health and health.withdrawal < coordinator.withdrawals.serial:
        problems.append("it has not yet carried out a withdrawal")
    is_in_contact = bool(device.connection and health and health.peers)
    reserved, reserved_bytes = (
        coordinator.requests.slots_used(device.id),
        coordinator.requests.used_bytes(device.id),
    )
    relay_bytes = max(reserved_bytes, coordinator.seeds.relay_bytes(device))
    return DeviceStatus(
        id=device.id,
        label=device.label,
        kind=device.capacity.kind,
        online=device.connection is not None,
        revoked=device.revoked,
        pins=len(device.capacity.pins),
        seed_slots=coordinator.seeds.count(device.id),
        relay_slots=reserved + (relay_bytes - reserved_bytes) // coordinator.catalogue.segment_bytes,
        relay_slots_reserved=reserved,
        seed_bytes=coordinator.seeds.seed_bytes(device.id),
        relay_bytes=relay_bytes,
        relay_bytes_reserved=reserved_bytes,
        accused_by=accusers,
        metered=not device.capacity.unmetered,
        health=health,
        problems=[] if device.revoked else problems,
        heard_ago_s=heard_s and max(0.0, now_s - heard_s),
        contact_ago_s=0.0 if is_in_contact else last_contact_s and max(0.0, now_s - last_contact_s),
        delivered_bytes=delivered_bytes,
        passed_bytes=passed_bytes,
        metered_fill_bytes=downloads.for_others_bytes,
        downloads=downloads,
        heard_by_hand=bool(is_heard_by_hand) and not device.connection,
        version=device.version,
    )
