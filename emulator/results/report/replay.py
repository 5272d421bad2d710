"""The data for the replay: some requests, the contacts during them, and a place for each node."""

from collections import Counter
from itertools import chain, zip_longest
from typing import Any

import numpy as np

from emulator.results.explain import Journey, explain_journey
from emulator.results.report.data import ReportData
from emulator.scenario.inputs import Inputs
from emulator.traces.trace import Meeting
from protocol.identity import DeviceId

MAX_NODES = 250
MAX_CONTACTS = 40_000
STORIES_EACH = 12
_LAYOUT_STEPS = 150


def replay_data(data: ReportData, inputs: Inputs) -> dict[str, Any]:
    chosen = {policy: _varied(detail.journeys) for policy, detail in data.details.items()}
    followed = list(chain(*chosen.values()))
    first_s = min((journey.opened_s for journey in followed), default=0.0)
    last_s = max((journey.ended_s or 0.0 for journey in followed), default=0.0)
    meetings = [
        meeting for meeting in inputs.meetings if meeting.end_s >= first_s and meeting.start_s <= last_s
    ]
    cast = [
        node
        for one in followed
        for node in (one.subscriber, *one.relays, *(hop.giver for hop in one.pickups + one.deliveries))
        if node
    ]
    busiest = [
        node for node, _ in Counter(node for meeting in meetings for node in meeting[2:]).most_common()
    ]
    nodes = list(dict.fromkeys([*cast, *busiest, *inputs.kinds]))[: max(MAX_NODES, len(set(cast)))]
    number = {node: at for at, node in enumerate(nodes)}
    shown = [meeting for meeting in meetings if meeting.a in number and meeting.b in number]
    return {
        "nodes": [[node, *spot] for node, spot in zip(nodes, _layout(number, shown), strict=True)],
        "hidden": len(inputs.kinds) + len(inputs.outside) - len(nodes) + max(0, len(shown) - MAX_CONTACTS),
        "contacts": [
            [round(start_s - first_s), round(end_s - first_s), number[a], number[b]]
            for start_s, end_s, a, b in shown[:MAX_CONTACTS]
        ],
        "stories": [
            _story(policy, one, number, first_s, meetings)
            for policy, some in reversed(chosen.items())
            for one in some
        ],
    }


def _varied(journeys: list[Journey]) -> list[Journey]:
    """The earliest of each outcome, relayed ones first."""
    ended = [one for one in journeys if one.ended_s is not None and one.deliveries]
    by_source = [
        [one for one in ended if one.deliveries[0].source == source]
        for source in ("relay", "origin", "seed", "local")
    ]
    by_source[0] = sorted(by_source[0][:STORIES_EACH], key=lambda one: -len(one.pickups))
    by_source[-1] = by_source[-1][:1]
    return [one for row in zip_longest(*by_source) for one in row if one][:STORIES_EACH]


def _story(
    policy: str, journey: Journey, number: dict[DeviceId, int], first_s: float, meetings: list[Meeting]
) -> dict[str, Any]:
    """One request's replay, timed from when it was made. It follows the segment that arrived first."""
    lines, outcome = explain_journey(journey, meetings)
    arrival = journey.deliveries[0]
    source = {"local": "already there", "origin": "from the origin"}.get(
        arrival.source, f"from a {arrival.source}"
    )
    hops = [hop for hop in journey.pickups if hop.segment == arrival.segment] + [arrival]
    return {
        "title": f"{policy} #{journey.number}: {journey.content} for {journey.subscriber}, {source}",
        "opened": journey.opened_s - first_s,
        "lasts": (journey.ended_s or 0.0) - journey.opened_s,
        "subscriber": number[journey.subscriber],
        "seeds": [number[seed] for seed in journey.seeds if seed in number],
        "relays": [[at_s - journey.opened_s, number[relay]] for relay, at_s in journey.relays.items()],
        "hops": [
            [hop.at_s - journey.opened_s, number.get(hop.giver or ""), number[hop.taker]] for hop in hops
        ],
        "lines": lines[:200],
        "outcome": outcome,
    }


def _layout(number: dict[DeviceId, int], meetings: list[Meeting]) -> list[list[float]]:
    """Nodes repel, and those that meet often attract. Coordinates run from 0 to 1."""
    count = len(number)
    weights = np.zeros((count, count))
    for _, _, a, b in meetings:
        weights[number[a], number[b]] += 1
    weights = (weights + weights.T) ** 2
    weights /= np.maximum(1, np.sqrt(np.outer(weights.sum(axis=1), weights.sum(axis=1))))
    spots = np.random.default_rng(1).uniform(-1, 1, (count, 2)) @ [1, 1j]
    for heat in np.linspace(0.2, 0.002, _LAYOUT_STEPS):
        apart = spots[:, None] - spots
        forces = (apart / np.maximum(abs(apart) ** 2, 1e-4) / count - 1.5 * weights * apart).sum(
            axis=1
        ) - spots
        spots = spots + forces / np.maximum(abs(forces), heat) * heat
    places = np.c_[spots.real, spots.imag]
    fitted: list[list[float]] = (
        ((places - places.min(axis=0)) / np.maximum(np.ptp(places, axis=0), 1e-9)).round(3).tolist()
    )
    return fitted
