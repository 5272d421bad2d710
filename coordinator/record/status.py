"""A coordinator's state, as the organiser sees it."""

from typing import Any

from coordinator.coordinator import Coordinator
from coordinator.fleet.devices import Device
from coordinator.record.status_types import CoordinatorStatus, DeviceStatus, PeriodResult, TrialStatus
from protocol import wire
from protocol.accounting import SourceBytes
from protocol.messages.report_entries import Health

RIPE = "state = 'done' AND purpose != 'stream' AND segments AND opened_s + patience_s <= ?1"
"""The requests that count toward a failure rate at a time. Successes end first, so all get their patience."""


def coordinator_status(hub: Coordinator, listen: str) -> CoordinatorStatus:
    plan = hub.scheme.plan
    return CoordinatorStatus(
        listen=listen,
        policy=hub.settings.policy.name,
        contents=len(hub.catalogue.contents),
        size_bytes=sum(content.manifest.size_bytes for content in hub.catalogue.contents.values()),
        segment_bytes=hub.catalogue.segment_bytes,
        open_requests=hub.relays.open_requests(),
        seed_rate=plan.rates.seed if plan.rates else None,
        relay_rate=plan.rates.relay if plan.rates else None,
        predicted_failure=plan.failure,
        lower_bound=plan.lower_bound,
        seeds_moved=plan.seeds_moved,
        bytes=SourceBytes(**dict(hub.database.execute("SELECT * FROM delivered"))),
        devices=device_statuses(hub),
        trial=trial_status(hub),
    )


def device_statuses(hub: Coordinator) -> list[DeviceStatus]:
    accusers = dict(hub.database.execute("SELECT accused, count(*) FROM accusations GROUP BY accused"))
    vitals = {device: rest for device, *rest in hub.database.execute("SELECT * FROM vitals")}
    return [
        _device_status(
            hub, device, accusers.get(device.id, 0), vitals.get(device.id, [None, None, None, 0, 0, 0])
        )
        for device in hub.fleet.devices.values()
        if not device.has_left
    ]


def trial_status(hub: Coordinator) -> TrialStatus | None:
    if not (trial := hub.trials.latest):
        return None
    query = (
        "SELECT count(*), total(from_origin) / total(segments), avg(predicted) FROM requests "
        f"WHERE {RIPE} AND purpose = 'trial' AND opened_s >= ?2 AND opened_s < ?3"
    )
    periods = [
        PeriodResult(
            one.policy,
            one.start_s,
            one.end_s,
            *hub.database.execute(query, [hub.clock.now(), one.start_s, one.end_s]).fetchone(),
        )
        for one in trial.periods
    ]
    return TrialStatus(trial.name, hub.clock.now(), trial.end_s, periods)


def _device_status(hub: Coordinator, device: Device, accusers: int, vitals: list[Any]) -> DeviceStatus:
    encoded, heard_s, last_contact_s, delivered_bytes, passed_bytes, metered_fill_bytes = vitals
    health, now_s = wire.decode(encoded, Health) if encoded else None, hub.clock.now()
    problems = list(health.problems if health else ())
    if accusers:
        problems.append(f"it sent bad data, say {accusers} of its peers")
    if device.given_kind not in (None, device.capacity.kind) and device.said:
        problems.append("it cannot be an access point while its uplink is metered")
    if health and health.withdrawal < hub.withdrawals.serial:
        problems.append("it has not yet carried out a withdrawal")
    is_in_contact = bool(device.line and health and health.peers)
    return DeviceStatus(
        id=device.id,
        label=device.label,
        kind=device.capacity.kind,
        online=device.line is not None,
        revoked=device.revoked,
        pins=len(device.capacity.pins),
        seed_slots=hub.seeds.count(device.id),
        relay_slots=max(hub.seeds.relay_slots(device), hub.relays.reserved[device.id]),
        relay_slots_reserved=hub.relays.reserved[device.id],
        accused_by=accusers,
        metered=not device.capacity.unmetered,
        health=health,
        problems=[] if device.revoked else problems,
        heard_ago_s=heard_s and max(0.0, now_s - heard_s),
        contact_ago_s=0.0 if is_in_contact else last_contact_s and max(0.0, now_s - last_contact_s),
        delivered_bytes=delivered_bytes,
        passed_bytes=passed_bytes,
        metered_fill_bytes=metered_fill_bytes,
    )
