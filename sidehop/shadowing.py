"""Noticing that a user's own `agent.py`, or the like, hides one of sidehop's packages.

This module imports none of those packages, since any of them may be the hidden one.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).parents[1]
"""The folder that holds `sidehop` and its packages."""
PACKAGES = ("agent", "coordinator", "emulator", "machine", "protocol")


class Shadowed(ImportError):
    """A package that sidehop needs is hidden by another module of the same name."""


@contextmanager
def own_packages_only() -> Iterator[None]:
    """Within this, importing a hidden package raises `Shadowed`, and the module that hides it is not run.

    A hidden package that nothing imports does no harm: the planner works beside a user's `agent.py`.
    """
    hidden = {name: place for name in PACKAGES if (place := _hidden_by(name))}
    imported = {name: sys.modules[name] for name in hidden if name in sys.modules}
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]  # Python refuses to import a None.
    try:
        yield
    except ImportError as error:
        # cyclopts wraps the error of a command's import in one of its own.
        name = (error.name or getattr(error.__cause__, "name", None) or "").partition(".")[0]
        if name not in hidden:
            raise
        remedy = "rename it, or move it off Python's path, and start Python again"
        raise Shadowed(f"{hidden[name]} hides sidehop's own package {name!r}; {remedy}") from None
    finally:
        for name in hidden:
            sys.modules.pop(name, None)
        sys.modules.update(imported)


def _hidden_by(name: str) -> str | None:
    """The file or folder that `import name` gives, unless that is sidehop's."""
    if module := sys.modules.get(name):
        file, folders = getattr(module, "__file__", None), getattr(module, "__path__", None)
    elif spec := find_spec(name):
        file, folders = spec.origin, spec.submodule_search_locations
    else:
        return None
    place: str = next(iter(folders or ()), file) or f"the module {name} that is already imported"
    return None if Path(place).resolve() == (ROOT / name).resolve() else place
