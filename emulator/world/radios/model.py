"""Which radios the nodes have, how quick they are, and what they draw."""

from dataclasses import dataclass, field
from typing import Literal

from agent.radio.settings import RadioSettings
from protocol.errors import check_range

RadioKind = Literal["simple", "network", "adhoc", "hotspot"]


@dataclass(frozen=True)
class RadioModel:
    """The virtual radios' figures. None is measured; docs/emulated-radios.md says what each rests on."""

    settings: RadioSettings = field(default_factory=RadioSettings)
    """The agents' own. Without direct links, all nodes are on one network."""
    advert_every_s: float = 0.125
    advert_loss: float = 0.3
    connect_s: float = 0.2
    no_answer_s: float = 5.0
    link_up_s: float = 5.0
    """To raise a hotspot, to join one, or to enter the ad-hoc cell."""
    search_s: float = 25.0
    """For how long a guest looks for a hotspot that is not there."""
    return_s: float = 10.0
    """From leaving a hotspot to having the uplink again."""
    scan_w: float = 0.05
    advert_w: float = 0.002
    link_w: float = 0.4
    transfer_j_per_byte: float = 0.25e-6
    """At each end."""

    def __post_init__(self) -> None:
        check_range("hotspot-setup (in seconds)", self.link_up_s, 0.1, 60)
        check_range("advert-interval (in seconds)", self.advert_every_s, 0.02, 10.24)
        check_range("advert-loss", self.advert_loss, 0, 0.99)

    @property
    def kind(self) -> RadioKind:
        return "network" if self.settings.direct == "none" else self.settings.direct
