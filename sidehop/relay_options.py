"""Options of the plan, which `sidehop coordinator` and `sidehop emulate` share."""

from typing import Annotated

from cyclopts import Parameter

from sidehop.options import Whole

TransferCost = Annotated[
    float,
    Parameter(
        help="Under adaptive, the least share of a segment that a transfer must be expected to spare the "
        "origin. More saves battery, and fails oftener."
    ),
]
MaxRelays = Annotated[
    Whole, Parameter(help="Under paper, the most friends that relay one segment. With 0, no policy relays.")
]
RelayHops = Annotated[
    Whole, Parameter(help="Under paper: with 2, friends of friends fetch for the relays, and so on.")
]
SurgeFactor = Annotated[
    float | None,
    Parameter(help="Under paper: past this many times its usual demand, requests share the usual relays."),
]
DemandAlpha = Annotated[
    float | None,
    Parameter(
        help="Estimate demand by the paper's hourly average, which keeps this share of itself each hour."
    ),
]
