"""sidehop: device-to-device content offloading. The public Python API is what this module exports."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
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
_HOMES = (
    "protocol",
    "protocol.errors",
    "coordinator.planning.contact_processes",
    "sidehop.api.plan",
    "sidehop.api.model",
    "sidehop.api.policy",
    "sidehop.api.emulate",
)


def __getattr__(name: str) -> object:
    for home in map(import_module, _HOMES if name in __all__ else ()):
        if hasattr(home, name):
            return getattr(home, name)
    raise AttributeError(f"module 'sidehop' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
