"""Options that were set, but that the rest of the scenario leaves without effect."""

from collections.abc import Iterator

from sidehop.cli.options.scenario import ScenarioOptions
from sidehop.cli.options.shared import changed_options, comma_list


def unused_options(options: ScenarioOptions) -> Iterator[str]:
    """A warning for each such option. It is no error, since a command may override part of a file."""
    world = None if options.trace else options.world
    unused = {
        "on a field trial": (
            options.trial,
            "trace world nodes buses stations from until warmup devices contents segments zipf "
            "requests-per-day drift flash-crowds requests slots hints placement fill-budget crashes-per-day "
            "catalogue cold-start storage uplinks online selfish",
        ),
        "with --trace": (options.trace, "world nodes buses stations"),
        "without --trace": (not options.trace, "layout columns time-unit sample min-rssi max-gap outside"),
        "outside the poisson and heavy-tailed worlds": (
            world not in ("poisson", "heavy-tailed"),
            "friends friend-rate stranger-rate",
        ),
        "outside the heavy-tailed world": (world != "heavy-tailed", "shape"),
        "outside the waypoint world": (world != "waypoint", "side" if options.trace else "side range"),
        "with --requests": (options.requests, "contents zipf requests-per-day drift flash-crowds"),
        "without --requests": (
            not options.requests,
            "request-columns request-users request-times request-lines",
        ),
        "with --catalogue": (options.catalogue, "segments" if options.requests else "contents segments"),
        "with --placement": (options.placement and not (options.requests or options.catalogue), "contents"),
        "without --flash-crowds": (not options.flash_crowds, "flash-share"),
        "without --crashes-per-day": (not options.crashes_per_day, "downtime"),
        "with --known-demand": (options.known_demand, "hints demand-alpha"),
        "without the policy adaptive": (
            not {"adaptive", "as-run"} & set(comma_list(options.policy.lower())),
            "transfer-cost",
        ),
        "with --ideal-links": (
            options.ideal_links,
            "discovery-delay link-setup wifi-speed uplink-speed uplink-latency",
        ),
        f"with --radios {options.radios}": (
            True,
            {
                "simple": "scan-for scan-every steady-scans advert-interval advert-loss hotspot-setup",
                "hotspot": "discovery-delay link-setup",
            }.get(options.radios, "discovery-delay link-setup hotspot-setup"),
        ),
    }
    changed = changed_options(options)
    for where, (applies, names) in unused.items():
        yield from (
            f"--{name} has no effect {where}" for name in names.split() if applies and name in changed
        )
