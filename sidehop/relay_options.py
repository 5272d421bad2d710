"""Options of the plan, which `sidehop coordinator` and `sidehop emulate` share."""

from typing import Annotated

from cyclopts import Parameter

TransferCost = Annotated[
    float,
    Parameter(
        help="Under adaptive, the least share of a segment that a transfer must be expected to spare the "
        "origin. More saves battery, and fails oftener."
    ),
]
MaxRelays = Annotated[int, Parameter(help="The most friends that relay one segment of a request.")]
RelayHops = Annotated[
    int, Parameter(help="With 2, friends of friends fetch for the relays; with 3, their friends too.")
]
SurgeFactor = Annotated[
    float | None,
    Parameter(help="Past this many times its usual demand, a content's requests share out its usual relays."),
]
DemandAlpha = Annotated[
    float | None,
    Parameter(
        help="Estimate demand by the paper's hourly average, which keeps this share of itself each hour."
    ),
]
