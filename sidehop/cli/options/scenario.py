"""A scenario as its user writes it, for `emulate`, `sweep` and the Python API."""

import difflib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin, get_type_hints

import msgspec
from cyclopts import Parameter

from agent.radio.settings import RadioSettings
from coordinator.settings import PlanSettings
from emulator.scenario.scenario import Outside, Scenario
from emulator.scenario.serial_dates import with_serial_dates_read
from emulator.scenario.uplinks import OnlineHours
from emulator.scenario.workload import RequestPattern
from emulator.sweeps.grid import Rival
from emulator.traces import generators
from emulator.traces.generators import Place
from emulator.traces.readers.exports import read_export
from emulator.traces.readers.tables import (
    read_catalogue,
    read_demand,
    read_devices,
    read_placement,
)
from emulator.traces.readers.uplinks import read_uplinks
from emulator.world.links import IDEAL, Links
from emulator.world.radios.model import RadioKind, RadioModel
from protocol.errors import BadInput
from protocol.units import HOUR_S, parse_duration, parse_size, parse_speed
from sidehop.api.policy_file import file_named, policy_list
from sidehop.api.rivals import rivals_of
from sidehop.cli.options.request_log import RequestLogFormat
from sidehop.cli.options.shared import (
    SAME_SETTING,
    DemandAlpha,
    Flag,
    MaxRelays,
    RelayHops,
    SurgeFactor,
    TransferCost,
    Whole,
    WholeOrNone,
    comma_list,
    parse_seeds,
    parsed,
    parsed_or_none,
)
from sidehop.cli.options.trace import From, TraceFormat, Until
from sidehop.cli.output import warn

_CONTACTS = Parameter(group="Contacts")
_DEMAND = Parameter(group="Content and requests")
_PLAN = Parameter(group="Storage and plan")
_LINKS = Parameter(group="Links and faults")
_RADIOS = Parameter(group="Radios")


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class ScenarioOptions(RequestLogFormat, TraceFormat):
    """A scenario's options as they were typed, and their parsing."""

    policy: str = "uniform,static,paper,adaptive"
    """Policies to compare, with commas between. There are also lru, epidemic and push-and-track,
    and your own as mine.py:MyPolicy."""
    seed: str = "1"
    """Random seeds, with commas between."""
    patience: str = f"{Scenario.patience_s / HOUR_S:g}h"
    """How long each request waits for peers. Several, with commas between, are run in turn."""

    trace: Annotated[Path | None, _CONTACTS] = None
    """A trace of contacts or positions, in place of a built-in world."""
    trial: Annotated[Path | None, _CONTACTS] = None
    """A folder from `sidehop export`, which gives the contacts, devices, content and requests."""
    outside: Annotated[Outside, _CONTACTS] = Scenario.outside
    """What the trace's outside devices do: hold seeds, take part like the others, or nothing."""
    world: Annotated[generators.Name, _CONTACTS] = Place.name
    """It lasts for 21 days, or --until."""
    nodes: Annotated[Whole, _CONTACTS] = Place.nodes
    """The people in it."""
    buses: Annotated[Whole, _CONTACTS] = Place.buses
    """On the campus."""
    stations: Annotated[Whole, _CONTACTS] = Place.stations
    """On the campus."""
    friends: Annotated[Whole, _CONTACTS] = Place.friends
    """Each person's, in the poisson and heavy-tailed worlds."""
    friend_rate: Annotated[float, _CONTACTS] = Place.friend_rate
    """Meetings a day with each of them."""
    stranger_rate: Annotated[float | None, _CONTACTS] = None
    """Meetings a day with any other one node. The default is 10 over --nodes."""
    shape: Annotated[float, _CONTACTS] = Place.shape
    """Of the heavy-tailed world's Pareto gaps."""
    side: Annotated[float, _CONTACTS] = Place.side_m
    """Of the waypoint world's square, in metres."""
    from_: Annotated[From, _CONTACTS] = "0"
    until: Annotated[Until, _CONTACTS] = None
    warmup: Annotated[str | None, _CONTACTS] = None
    """Contacts are observed, and nothing is requested. The default is 0 with --trace or --requests,
    and otherwise a third of the run, up to 7d."""
    devices: Annotated[Path | None, _CONTACTS] = None
    """A table of `node`, and any of `kind,friends,slots,storage,wifi_speed,uplink_speed,uplink`,
    `selfish`, `joins` and `leaves`."""
    selfish: Annotated[float, _CONTACTS] = Scenario.selfish_share
    """The share of the people who take from peers, and give and carry nothing."""

    contents: Annotated[Whole, _DEMAND] = Scenario.contents
    """The catalogue's size."""
    segments: Annotated[Whole, _DEMAND] = Scenario.segments
    """Per content."""
    catalogue: Annotated[Path | None, _DEMAND] = None
    """A table of `name,size,published`, in place of --contents and --segments. A blank time is the start."""
    segment_size: Annotated[str, _DEMAND] = f"{Scenario.segment_bytes / 1e6:g}MB"
    """From 1MB to 2MiB."""
    zipf: Annotated[float, _DEMAND] = RequestPattern.zipf
    """The exponent of popularity."""
    requests_per_day: Annotated[float, _DEMAND] = RequestPattern.requests_per_day
    """Per person."""
    drift: Annotated[str | None, _DEMAND] = None
    """The mean time for which a content keeps its popularity. The default is for good."""
    flash_crowds: Annotated[Whole, _DEMAND] = RequestPattern.flash_crowds
    """How many times a crowd asks for one content within two hours."""
    flash_share: Annotated[float, _DEMAND] = RequestPattern.flash_share
    """The share of the people in each crowd."""
    requests: Annotated[Path | None, _DEMAND] = None
    """In place of generated requests: a table of `time,node,content` and perhaps `size`, a web server's log,
    ratings, a cache trace, or The ONE's messages."""
    real_bytes: Annotated[Flag, _DEMAND] = False
    """Carry and hash real content, in place of stand-ins."""

    slots: Annotated[WholeOrNone, _PLAN] = None
    """Per node, of one segment each. The default is 20."""
    storage: Annotated[str | None, _PLAN] = None
    """Per node, such as 500MB, in place of --slots."""
    cold_start: Annotated[Flag, _PLAN] = False
    """Start from empty stores, and charge every metered byte. Otherwise the first placement is free."""
    known_demand: Annotated[Flag, _PLAN] = False
    """Give the planner the true request rates. Otherwise it learns them from nothing."""
    hints: Annotated[Path | None, _PLAN] = None
    """A table of `name,rate`: the requests per day that publishers expect."""
    placement: Annotated[Path | None, _PLAN] = None
    """A table of `node,content`: fixed seeds, in place of planned ones."""
    fill_budget: Annotated[str, _PLAN] = str(Scenario.fill_budget_bytes)
    """Seed fill that each node may take from the origin in a day, a free first placement aside."""
    transfer_cost: Annotated[TransferCost, _PLAN] = Scenario.plan.transfer_cost
    max_relays: Annotated[MaxRelays, _PLAN] = Scenario.plan.max_relays
    relay_hops: Annotated[RelayHops, _PLAN] = Scenario.plan.relay_hops
    surge_factor: Annotated[SurgeFactor, _PLAN] = Scenario.plan.surge_factor
    demand_alpha: Annotated[DemandAlpha, _PLAN] = Scenario.plan.demand_alpha
    relay_reserve: Annotated[float, _PLAN] = Scenario.plan.relay_reserve
    """As for `sidehop coordinator`. With 0, `paper` is the paper's own scheme."""

    ideal_links: Annotated[Flag, _LINKS] = False
    """No discovery delay, set-up time, transfer time or latency."""
    discovery_delay: Annotated[str, _LINKS] = f"{Links.discovery_s:g}s"
    """The mean time to notice a peer."""
    link_setup: Annotated[str, _LINKS] = f"{Links.setup_s:g}s"
    """The time to raise a link, once in a contact."""
    wifi_speed: Annotated[str, _LINKS] = f"{Links.wifi_bytes_per_s / 1e6:g}MB"
    """Bytes a second, or bits as in 20Mbit/s, shared among a node's transfers."""
    uplink_speed: Annotated[str, _LINKS] = f"{Links.uplink_bytes_per_s / 1e3:g}kB"
    """Bytes a second."""
    uplink_latency: Annotated[str, _LINKS] = f"{Links.uplink_latency_s * 1e3:g}ms"
    """One way."""
    uplinks: Annotated[Path | None, _LINKS] = None
    """A table of `node,start,end,cost`, where the cost is metered or free. A node that is listed has no
    uplink outside its rows."""
    online: Annotated[str | None, _LINKS] = None
    """Each other node has its uplink only for so long each day, such as 2h, at hours of its own; or all at
    the same hours, such as 19:00-21:00."""
    crashes_per_day: Annotated[float, _LINKS] = Scenario.crashes_per_day
    """Per node. It restarts from what it had saved."""
    downtime: Annotated[str, _LINKS] = f"{Scenario.downtime_s / 60:g}m"
    """The mean, after a crash."""

    radios: Annotated[RadioKind, _RADIOS] = "simple"
    """Run the agents' radio logic, on a shared network, an ad-hoc cell or hotspots. With simple, two fixed
    delays stand for it."""
    scan_for: Annotated[str, _RADIOS] = f"{RadioSettings.scan_for_s:g}s"
    """As for `sidehop agent`."""
    scan_every: Annotated[str, _RADIOS] = f"{RadioSettings.scan_every_s:g}s"
    """As for `sidehop agent`."""
    steady_scans: Annotated[Flag, _RADIOS] = RadioSettings.steady_scans
    """As for `sidehop agent`."""
    advert_interval: Annotated[str, _RADIOS] = f"{RadioModel.advert_every_s * 1e3:g}ms"
    """The time between two of a node's Bluetooth adverts."""
    advert_loss: Annotated[float, _RADIOS] = RadioModel.advert_loss
    """The share of them that a scanner in range misses."""
    hotspot_setup: Annotated[str, _RADIOS] = f"{RadioModel.link_up_s:g}s"
    """The time to raise a hotspot, or to join one."""

    def rivals(self) -> list[Rival]:
        """This runs the files that the policies name."""
        return parsed("policy", lambda text: rivals_of(policy_list(text), warn), self.policy)

    def seeds(self) -> list[int]:
        return parsed("seed", parse_seeds, self.seed)

    def files(self) -> list[Path | None]:
        return [
            self.trace,
            self.requests,
            self.placement,
            self.devices,
            self.hints,
            self.catalogue,
            self.uplinks,
            *(named[0] for named in map(file_named, policy_list(self.policy)) if named),
        ]

    def patiences_s(self) -> list[float]:
        texts = comma_list(self.patience) or [self.patience]
        return list(dict.fromkeys(parsed("patience", parse_duration, text) for text in texts))

    def scenario(self) -> Scenario:
        """The scenario with the first patience. This reads the files that the options name."""
        if self.slots is not None and self.storage is not None:
            raise BadInput("--slots and --storage say the same thing; give one of them")
        trace, record = read_export(self.trial) if self.trial else (None, None)
        catalogue = read_catalogue(self.catalogue) if self.catalogue and not record else None
        range_m = self.range_m()
        scenario = Scenario(
            place=Place(
                *(self.world, self.nodes, self.buses, self.stations, self.friends, self.friend_rate),
                *(self.stranger_rate, self.shape, self.side, Place.range_m if range_m is None else range_m),
            ),
            outside=self.outside,
            from_s=parsed("from", parse_duration, self.from_),
            until_s=parsed_or_none("until", parse_duration, self.until),
            warmup_s=parsed_or_none("warmup", parse_duration, self.warmup),
            contents=self.contents,
            segments=self.segments,
            catalogue=catalogue,
            cold_start=self.cold_start,
            segment_bytes=parsed("segment-size", parse_size, self.segment_size),
            slots=Scenario.slots if self.slots is None else self.slots,
            storage_bytes=parsed_or_none("storage", parse_size, self.storage),
            request_pattern=RequestPattern(
                self.zipf,
                self.requests_per_day,
                parsed_or_none("drift", parse_duration, self.drift),
                self.flash_crowds,
                self.flash_share,
            ),
            patience_s=self.patiences_s()[0],
            plan=PlanSettings(
                max_relays=self.max_relays,
                relay_hops=self.relay_hops,
                surge_factor=self.surge_factor,
                demand_alpha=self.demand_alpha,
                relay_reserve=self.relay_reserve,
                transfer_cost=self.transfer_cost,
            ),
            known_demand=self.known_demand,
            fill_budget_bytes=parsed("fill-budget", parse_size, self.fill_budget),
            links=self._links(),
            radios=self._radios(),
            selfish_share=self.selfish,
            real_bytes=self.real_bytes,
            crashes_per_day=self.crashes_per_day,
            downtime_s=parsed("downtime", parse_duration, self.downtime),
            uplinks=read_uplinks(self.uplinks) if self.uplinks and not record else {},
            online=parsed_or_none("online", OnlineHours.parse, self.online),
            trace=trace or (self.read(self.trace) if self.trace else None),
            record=record,
            placement=read_placement(self.placement) if self.placement else None,
            devices=read_devices(self.devices) if self.devices else {},
            hints={row.name: row.rate for row in read_demand(self.hints)} if self.hints else {},
        )
        if self.requests and not record:
            scenario = self.with_log(scenario, self.requests)
        return with_serial_dates_read(scenario)

    def _links(self) -> Links:
        links = Links(
            discovery_s=parsed("discovery-delay", parse_duration, self.discovery_delay),
            setup_s=parsed("link-setup", parse_duration, self.link_setup),
            wifi_bytes_per_s=parsed("wifi-speed", parse_speed, self.wifi_speed),
            uplink_bytes_per_s=parsed("uplink-speed", parse_speed, self.uplink_speed),
            uplink_latency_s=parsed("uplink-latency", parse_duration, self.uplink_latency),
        )
        return IDEAL if self.ideal_links else links

    def _radios(self) -> RadioModel | None:
        every_s = parsed("scan-every", parse_duration, self.scan_every)
        settings = RadioSettings(
            scan_for_s=parsed("scan-for", parse_duration, self.scan_for),
            scan_every_s=every_s,
            steady_scans=self.steady_scans,
            contact_gap_s=max(RadioSettings.contact_gap_s, 2 * every_s),
            direct=self.radios if self.radios == "adhoc" or self.radios == "hotspot" else "none",
        )
        model = RadioModel(
            settings,
            advert_every_s=parsed("advert-interval", parse_duration, self.advert_interval),
            advert_loss=self.advert_loss,
            link_up_s=parsed("hotspot-setup", parse_duration, self.hotspot_setup),
        )
        return None if self.radios == "simple" else model


DEFAULTS = ScenarioOptions()
_FIELD_TYPES = get_type_hints(ScenarioOptions)
ScenarioFile = Annotated[
    Path | None,
    Parameter(help="A TOML file of options, by their names here, or a folder from `sidehop export`."),
]


def field_named(name: str) -> str:
    """The field of `ScenarioOptions` that an option's name means, however it is spelled."""
    known = {field.name.strip("_"): field.name for field in fields(ScenarioOptions)}
    key = name.strip("_- ").lower().replace("-", "_")
    if key not in known:
        similar = difflib.get_close_matches(key, known, n=1)
        remedy = f"did you mean {similar[0]!r}?" if similar else "`sidehop emulate --help` lists them"
        raise BadInput(f"there is no option {name!r}; {remedy}")
    return known[key]


def with_options(options: ScenarioOptions, given: Mapping[str, Any]) -> ScenarioOptions:
    """A copy with some options set by name. A value may be text, a number, a timedelta, a path or a list."""
    changes: dict[str, Any] = {}
    for name, value in given.items():
        field = field_named(name)
        if isinstance(value, Iterable) and not isinstance(value, str):
            value = ",".join(map(_as_typed, value))
        try:
            typed = value if value is None else _as_typed(value)
            changes[field] = msgspec.convert(
                typed, _FIELD_TYPES[field], strict=False, dec_hook=lambda _, text: Path(text)
            )
        except (msgspec.ValidationError, TypeError) as error:
            choices = get_args(_FIELD_TYPES[field]) if get_origin(_FIELD_TYPES[field]) is Literal else ()
            advice = f"choose from {', '.join(choices)}" if choices else "see `sidehop emulate --help`"
            raise BadInput(f"{name} cannot be {value!r}; {advice}") from error
    replaced: dict[str, Any] = {
        SAME_SETTING[field]: None for field in SAME_SETTING if changes.get(field) is not None
    }
    return replace(options, **replaced | changes)


def _as_typed(value: object) -> str:
    if isinstance(value, timedelta):
        return f"{value.total_seconds():f}".rstrip("0").rstrip(".") + "s"
    return str(value)
