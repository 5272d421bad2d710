"""sidehop: device-to-device content offloading. The public Python API is what this module exports."""

from importlib import import_module
from runpy import run_path
from typing import TYPE_CHECKING

from sidehop.shadowing import ROOT, own_packages_only

if TYPE_CHECKING:
    from agent.forwarding.policy import Copy, ForwardingPolicy
    from coordinator.planning.contact_processes import Measured, Pareto, Periodic, Poisson
    from protocol import __version__
    from protocol.errors import BadInput
    from sidehop.api.emulate import emulate
    from sidehop.api.model import AccessPoints, Helpers, Model
    from sidehop.api.plan import Plan
    from sidehop.api.policy import Policy

__all__ = [
    "AccessPoints",
    "BadInput",
    "Copy",
    "ForwardingPolicy",
    "Helpers",
    "Measured",
    "Model",
    "Pareto",
    "Periodic",
    "Plan",
    "Poisson",
    "Policy",
    "__version__",
    "emulate",
]

# Loaded on first use, so that an agent never loads numpy.
_HOMES = {
    "BadInput": "protocol.errors",
    **dict.fromkeys(("Measured", "Pareto", "Periodic", "Poisson"), "coordinator.planning.contact_processes"),
    **dict.fromkeys(("AccessPoints", "Helpers", "Model"), "sidehop.api.model"),
    **dict.fromkeys(("Copy", "ForwardingPolicy"), "agent.forwarding.policy"),
    "Plan": "sidehop.api.plan",
    "Policy": "sidehop.api.policy",
    "emulate": "sidehop.api.emulate",
}


def __getattr__(name: str) -> object:
    if name == "__version__":  # By its path, so that even a hidden `protocol` leaves it readable.
        return run_path(str(ROOT / "protocol" / "__init__.py"))[name]
    if name in _HOMES:
        with own_packages_only():
            return globals().setdefault(name, getattr(import_module(_HOMES[name]), name))
    raise AttributeError(f"module 'sidehop' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
