"""`sidehop emulate`."""

from pathlib import Path

from coordinator.policies import policy_named
from emulator.links import IDEAL, Links
from emulator.readers.tables import read_demand, read_devices, read_placement, read_requests
from emulator.readers.traces import read_trace
from emulator.scenario import Scenario
from protocol.errors import BadInput
from protocol.units import parse_duration, parse_size
from sidehop.comparison import compare, show_runs
from sidehop.options import Flag, Json, comma_list, parse_seeds, parsed
from sidehop.output import report
from sidehop.relay_options import DemandAlpha, MaxRelays, RelayHops, SurgeFactor


def emulate(
    scenario: Path | None = None,
    /,
    *,
    trace: Path | None = None,
    nodes: int = 100,
    from_: str = "0",
    until: str | None = None,
    warmup: str | None = None,
    contents: int = 1000,
    segments: int = 1,
    segment_size: str = "2MB",
    slots: int = 20,
    zipf: float = 0.8,
    requests_per_day: float = 1.0,
    patience: str = "48h",
    policy: str = "uniform,static,paper",
    max_relays: MaxRelays = 5,
    relay_hops: RelayHops = 1,
    surge_factor: SurgeFactor = None,
    demand_alpha: DemandAlpha = None,
    relay_reserve: float = 0.0,
    seed: str = "1",
    known_demand: Flag = False,
    fill_budget: str = "0",
    requests: Path | None = None,
    placement: Path | None = None,
    devices: Path | None = None,
    hints: Path | None = None,
    ideal_links: Flag = False,
    discovery_delay: str = "5s",
    link_setup: str = "2s",
    wifi_speed: str = "2.5MB",
    uplink_speed: str = "625kB",
    uplink_latency: str = "50ms",
    json: Json = False,
) -> None:
    """Run the real agents and coordinator on virtual radios.

    Parameters
    ----------
    scenario
        A TOML file of options, by their names here.
    trace
        A contact trace from The ONE or SocioPatterns. The default is a built-in campus, for 21 days.
    nodes
        The campus's size.
    from_
        Where to start, from the trace's first event.
    until
        Where to stop, from the trace's first event.
    warmup
        Contacts are observed, and nothing is requested. The default is 7d on the campus, else 0.
    contents
        The catalogue's size.
    segments
        Per content.
    segment_size
        From 1MB to 2MiB.
    slots
        Per node.
    zipf
        The exponent of popularity.
    requests_per_day
        Per node.
    patience
        How long each request waits for peers.
    policy
        Policies to compare, with commas between.
    relay_reserve
        As for `sidehop coordinator`. With 0, `paper` is the paper's own scheme.
    seed
        Random seeds, with commas between.
    known_demand
        Give the planner the true request rates. Otherwise it learns them from nothing.
    fill_budget
        Seed fill that each node may take from the origin in a day, after the first placement.
    requests
        A table of `time,node,content`, in the trace's own seconds and ids, in place of generated requests.
    placement
        A table of `node,content`: fixed seeds, in place of planned ones.
    devices
        A table of `node,kind,friends`, for nodes that are no person or that name their relays.
    hints
        A table of `name,rate`: the requests per day that publishers expect.
    ideal_links
        No discovery delay, set-up time, transfer time or latency.
    discovery_delay
        The mean time to notice a peer.
    link_setup
        The time to raise a link, once in a contact.
    wifi_speed
        Bytes a second, shared among a node's transfers.
    uplink_speed
        Bytes a second.
    uplink_latency
        One way.
    """
    policies = [parsed("policy", policy_named, name) for name in comma_list(policy) or [policy]]
    seeds = parsed("seed", parse_seeds, seed)
    links = Links(
        discovery_s=parsed("discovery-delay", parse_duration, discovery_delay),
        setup_s=parsed("link-setup", parse_duration, link_setup),
        wifi_bytes_per_s=parsed("wifi-speed", _parse_speed, wifi_speed),
        uplink_bytes_per_s=parsed("uplink-speed", _parse_speed, uplink_speed),
        uplink_latency_s=parsed("uplink-latency", parse_duration, uplink_latency),
    )
    chosen = Scenario(
        nodes=nodes,
        from_s=parsed("from", parse_duration, from_),
        until_s=None if until is None else parsed("until", parse_duration, until),
        warmup_s=None if warmup is None else parsed("warmup", parse_duration, warmup),
        contents=contents,
        segments=segments,
        segment_bytes=parsed("segment-size", parse_size, segment_size),
        slots=slots,
        zipf=zipf,
        requests_per_day=requests_per_day,
        patience_s=parsed("patience", parse_duration, patience),
        max_relays=max_relays,
        relay_hops=relay_hops,
        surge_factor=surge_factor,
        demand_alpha=demand_alpha,
        relay_reserve=relay_reserve,
        known_demand=known_demand,
        fill_budget_bytes=parsed("fill-budget", parse_size, fill_budget),
        links=IDEAL if ideal_links else links,
        trace=read_trace(trace) if trace else None,
        requests=read_requests(requests) if requests else None,
        placement=read_placement(placement) if placement else None,
        devices=read_devices(devices) if devices else {},
        hints={row.name: row.rate for row in read_demand(hints)} if hints else {},
    )
    runs = compare(chosen, policies, seeds)
    report({"runs": runs}, show_runs(runs), as_json=json)


def _parse_speed(text: str) -> float:
    speed = parse_size(text.removesuffix("/s"))
    if speed < 1000:
        raise BadInput(f"{text!r} is too slow to move a segment; give bytes a second, from 1kB")
    return speed
