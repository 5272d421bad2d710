"""Prometheus metrics."""

import math
from collections.abc import Iterator

from msgspec.structs import asdict
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from coordinator.coordinator import Coordinator
from coordinator.dashboard.overview import origin_faults
from coordinator.record.status import coordinator_status
from coordinator.record.status_types import CoordinatorStatus, DeviceStatus, Downloads
from coordinator.scheduling import Steps, aside


def metrics_text(coordinator: Coordinator) -> Steps[bytes]:
    status = yield from coordinator_status(coordinator, "")
    registry = CollectorRegistry()
    registry.register(_Fleet(status, len(origin_faults(coordinator))))
    return (yield from aside(lambda: generate_latest(registry)))


class _Fleet(Collector):
    def __init__(self, status: CoordinatorStatus, faults: int) -> None:
        self._status = status
        self._faults = faults

    def collect(self) -> Iterator[Metric]:
        status = self._status
        members = [device for device in status.devices if not device.revoked]
        gauges = {
            "devices": ("Members of the fleet", len(members)),
            "devices_online": ("Members that are connected", sum(device.online for device in members)),
            "catalogue_bytes": ("The size of all that is published", status.size_bytes),
            "open_requests": ("Requests that are waiting for peers", status.open_requests),
            "predicted_failure_ratio": (
                "The share that the plan sends to the origin, or NaN if the policy predicts none",
                math.nan if status.predicted_failure is None else status.predicted_failure,
            ),
            "saved_bytes": ("Cellular bytes saved, net of seed fill", status.saved_bytes),
            "origin_faults": ("Contents whose origin fails", self._faults),
        }
        for name, (meaning, value) in gauges.items():
            yield GaugeMetricFamily(f"sidehop_{name}", meaning, value)
        for name, meaning, value in _of_downloads(status.downloads):
            yield CounterMetricFamily(f"sidehop_{name}", meaning, value)
        policy = GaugeMetricFamily("sidehop_policy", "The policy in force", labels=["policy"])
        policy.add_metric([status.policy], 1)
        delivered = CounterMetricFamily(
            "sidehop_delivered_bytes", "Requested bytes, by source", labels=["source"]
        )
        for source, size_bytes in asdict(status.bytes).items():
            delivered.add_metric([source], size_bytes)
        yield from (policy, delivered)
        families: dict[str, GaugeMetricFamily | CounterMetricFamily] = {}
        for device in members:
            for name, meaning, value in _of_device(device):
                kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
                family = families.setdefault(
                    name, kind(f"sidehop_device_{name}", meaning, labels=["device", "name"])
                )
                family.add_metric([device.id, device.label], value)
        yield from families.values()


def _of_downloads(downloads: Downloads) -> Iterator[tuple[str, str, float]]:
    yield "metered_bytes_total", "From the origin over a metered uplink", downloads.metered_bytes
    yield "metered_early_bytes_total", "Of those, early downloads", downloads.early_bytes
    yield "metered_for_others_bytes_total", "Of those, for no own request", downloads.for_others_bytes
    yield "free_bytes_total", "From the origin over a free uplink", downloads.free_bytes


def _of_device(device: DeviceStatus) -> Iterator[tuple[str, str, float]]:
    yield "online", "Whether it is connected", device.online
    yield "problems", "What the dashboard lists against it", len(device.problems)
    yield "sent_bytes_total", "Sent to its peers", device.delivered_bytes + device.passed_bytes
    yield from _of_downloads(device.downloads)
    if device.contact_ago_s is not None:
        yield "contact_age_seconds", "Since its last contact", device.contact_ago_s
    if health := device.health:
        yield "seeds", "Seed slots that are filled", health.seeds_filled
        yield "relay_copies", "Relay slots that are filled", health.relays_filled
        yield "blind_seconds_total", "Time in which its Bluetooth could not hear", health.blind_s
