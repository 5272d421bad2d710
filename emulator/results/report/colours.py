"""The report's colours. Each has one meaning on the whole page, and grey has none."""

from collections.abc import Iterable
from colorsys import hls_to_rgb
from itertools import count

# Okabe and Ito's, which colour-blind readers can tell apart. A built-in policy has the same in every report.
_POLICIES = {
    "uniform": "#e69f00",
    "static": "#d55e00",
    "paper": "#0072b2",
    "adaptive": "#009e73",
    "lru": "#b5b800",
    "epidemic": "#cc79a7",
    "push-and-track": "#56b4e9",
}
SOURCES = {
    "own store": "#d9ccf2",
    "seed": "#a98bdc",
    "relay": "#6a44b0",
    "origin": "#6f5648",
    "seed fill": "#b39a86",
    "other downloads": "#4a3830",
    "control": "#e0d2c2",
}
"""Violet spares the uplink, and brown uses it. The replay's seeds and relays have these too."""
_FIRST_OTHERS = ("#d81b4a", "#5fbf2f", "#00c2c2", "#e020d0")
_GOLDEN_TURN = 0.382


def policy_colours(policies: Iterable[str]) -> dict[str, str]:
    others = map(_other_colour, count())
    return {policy: _POLICIES.get(policy) or next(others) for policy in policies}


def is_dark(colour: str) -> bool:
    red, green, blue = bytes.fromhex(colour[1:])
    return 0.3 * red + 0.59 * green + 0.11 * blue < 128


def _other_colour(number: int) -> str:
    if number < len(_FIRST_OTHERS):
        return _FIRST_OTHERS[number]
    shares = hls_to_rgb(number * _GOLDEN_TURN % 1, (0.3, 0.7)[number % 2], 0.9)
    return f"#{bytes(round(255 * share) for share in shares).hex()}"
