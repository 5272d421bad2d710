"""sidehop: device-to-device content offloading. The public Python API is what this module exports."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from coordinator.planning.contacts import Measured, Pareto, Periodic, Poisson
    from protocol.errors import BadInput
    from sidehop.model import AccessPoints, Helpers, Model
    from sidehop.own_policy import Policy
    from sidehop.plans import Plan
    from sidehop.testbed import emulate

__version__ = "0.1.0"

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
    "protocol.errors",
    "coordinator.planning.contacts",
    "sidehop.plans",
    "sidehop.model",
    "sidehop.own_policy",
    "sidehop.testbed",
)


def __getattr__(name: str) -> object:
    for home in map(import_module, _HOMES if name in __all__ else ()):
        if hasattr(home, name):
            return getattr(home, name)
    raise AttributeError(f"module 'sidehop' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
