"""Defaults that agents and the coordinator share."""

from protocol.address import Address
from protocol.units import DAY_S

COORDINATOR_LISTEN = Address("0.0.0.0", 7420)
AGENT_LISTEN = Address("0.0.0.0", 7421)
HEARTBEAT_S = 120.0
"""Of the control link."""
UNNOTICED_S = 1.5 * HEARTBEAT_S
"""A control link may have been dead for so long before its heartbeat shows it."""
PATIENCE_S = DAY_S
"""How long a request waits for peers unless it says otherwise, and so the wait that the plan is made for."""
