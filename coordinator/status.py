"""A coordinator's state, as the organiser sees it."""

from coordinator.hub import Coordinator
from coordinator.views import CoordinatorStatus, DeviceStatus
from protocol.accounting import SourceBytes


def coordinator_status(hub: Coordinator, listen: str) -> CoordinatorStatus:
    accusers = dict(hub.database.execute("SELECT accused, count(*) FROM accusations GROUP BY accused"))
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
        devices=[
            DeviceStatus(
                device.id,
                device.label,
                device.capacity.kind,
                device.line is not None,
                device.revoked,
                len(device.capacity.pins),
                hub.seeds.count(device.id),
                max(hub.seeds.relay_slots(device), hub.relays.reserved[device.id]),
                hub.relays.reserved[device.id],
                accusers.get(device.id, 0),
            )
            for device in hub.fleet.devices.values()
        ],
    )
