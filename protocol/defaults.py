"""Defaults that agents and the coordinator share."""

from protocol.address import Address
from protocol.units import DAY_S

COORDINATOR_LISTEN = Address("0.0.0.0", 7420)
AGENT_LISTEN = Address("0.0.0.0", 7421)
PATIENCE_S = DAY_S
"""How long a request waits for peers unless it says otherwise, and so the wait that the plan is made for."""
