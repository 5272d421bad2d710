"""A user's forwarding policy, as one of the policies that an emulation compares."""

from copy import deepcopy

from agent.forwarding.policy import ForwardingPolicy
from coordinator.policies.interface import Policy
from coordinator.policies.sources import Sources
from machine import user_code


class Forwarded(Sources):
    """The coordinator's part, with the policy that each agent is started with."""

    def __init__(self, forwarding: ForwardingPolicy, name: str) -> None:
        self.forwarding = forwarding
        self.name = name


def for_an_agent(policy: Policy) -> ForwardingPolicy | None:
    if not isinstance(policy, Forwarded):
        return None
    try:
        return deepcopy(policy.forwarding)
    except Exception as error:
        what = f"left something that cannot be copied for each device ({error}); keep that outside the policy"
        raise user_code.fault(policy.forwarding, "__init__", what) from error
