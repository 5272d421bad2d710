"""The built-in policies, by name."""

from coordinator.policies.adaptive.policy import Adaptive
from coordinator.policies.epidemic import Epidemic
from coordinator.policies.interface import Policy
from coordinator.policies.lru import Lru
from coordinator.policies.modelled.policy import Modelled
from coordinator.policies.paper import Paper
from coordinator.policies.push_and_track import PushAndTrack
from coordinator.policies.static import Static
from coordinator.policies.uniform import Uniform
from protocol.errors import BadInput

_PREDICTABLE = {policy.name: policy for policy in (Uniform(), Static(), Paper())}
POLICIES: dict[str, Policy] = {
    policy.name: policy
    for policy in list[Policy]([*_PREDICTABLE.values(), Adaptive(), Lru(), Epidemic(), PushAndTrack()])
}


def modelled_policy(name: str) -> Modelled:
    """One whose failure the model predicts."""
    if (name := policy_named(name).name) not in _PREDICTABLE:
        raise BadInput(f"the model cannot predict {name}; choose uniform, static or paper, or emulate it")
    return _PREDICTABLE[name]


def policy_named(name: str) -> Policy:
    if name.lower() not in POLICIES:
        raise BadInput(f"there is no policy {name!r}; choose from {', '.join(POLICIES)}")
    return POLICIES[name.lower()]
