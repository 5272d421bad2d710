"""A policy that is named by its file, as in `--policy mine.py:MyPolicy`."""

import hashlib
import os
import sys
from contextlib import redirect_stdout
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from agent.forwarding.policy import ForwardingPolicy
from machine import user_code
from machine.text import read_text
from protocol.errors import BadInput
from sidehop.api.policy import Policy

_MAX_BYTES = 10_000_000
_KINDS = Policy, ForwardingPolicy


class PolicyFile(NamedTuple):
    """It holds the file's text, so that a sweep's workers need no copy of the file."""

    path: Path
    wanted: str
    """The name of a class or an instance in it. Blank is its only policy class."""
    source: str

    @classmethod
    def read(cls, path: Path, wanted: str) -> "PolicyFile":
        return cls(path, wanted, read_text(path, _MAX_BYTES))

    def load(self) -> tuple[Policy | ForwardingPolicy, str]:
        """Runs the file. Returns the policy, and what the file calls it."""
        with redirect_stdout(sys.stderr):
            name, found = self._choose(self._run())
            if isinstance(found, _KINDS):
                return found, name
            try:
                return found(), name
            except (Exception, SystemExit) as error:
                if isinstance(error, TypeError) and error.__traceback__ and not error.__traceback__.tb_next:
                    remedy = f"give each a default, or name an instance such as mine = {name}(...)"
                    raise BadInput(f"{self.path}: {name} needs arguments; {remedy}") from error
                raise user_code.raised(error, f"{name}()", str(self.path)) from error

    def _run(self) -> ModuleType:
        file = str(self.path)
        # Under a name of its own, and with its folder last, so that no file of the user's hides a package.
        module = ModuleType(f"sidehop_policy_{hashlib.sha256(os.fsencode(file)).hexdigest()[:12]}")
        module.__file__, sys.modules[module.__name__] = file, module
        if (folder := str(self.path.absolute().parent)) not in sys.path:
            sys.path.append(folder)
        try:
            code = compile(self.source, file, "exec", dont_inherit=True)
        except SyntaxError as error:
            raise BadInput(f"{file}, line {error.lineno or 1}: {error.msg}; correct it") from error
        except (ValueError, RecursionError, MemoryError) as error:
            raise BadInput(f"{file} cannot be read as Python; check that it is the right file") from error
        try:
            exec(code, vars(module))
        except (Exception, SystemExit) as error:
            raise user_code.raised(error, "the file", file) from error
        return module

    def _choose(self, module: ModuleType) -> tuple[str, Policy | ForwardingPolicy | type[Policy]]:
        policies = {
            name: one
            for name, one in vars(module).items()
            if isinstance(one, _KINDS) or (isinstance(one, type) and issubclass(one, _KINDS))
            if one not in _KINDS
        }
        own = [name for name, one in policies.items() if one.__module__ == module.__name__]
        if (name := self.wanted or (own[0] if len(own) == 1 else "")) in policies:
            return name, policies[name]  # type: ignore[return-value]
        subclass = "a subclass of sidehop.Policy or sidehop.ForwardingPolicy"
        if name in vars(module):
            raise BadInput(f"{self.path}: {name} is not a policy; make it {subclass}")
        if not policies:
            raise BadInput(f"{self.path} has no policy; write {subclass} in it")
        lack = f"has no policy {name!r}" if name else "does not have just one policy"
        raise BadInput(f"{self.path} {lack}; name one after a colon: {', '.join(policies)}")


def file_named(text: str) -> tuple[Path, str] | None:
    """The path and the name in `FILE.py:NAME` or `FILE.py`. None for any other text."""
    file, _, wanted = (text, "", "") if text.lower().endswith(".py") else text.rpartition(":")
    if not file.rstrip().lower().endswith(".py"):
        return None
    return Path(os.path.expanduser(file.rstrip())), wanted.strip()  # noqa: PTH111 (it never raises)


def policy_list(text: str) -> list[str]:
    """Splits at each comma that is not in the path of a file."""

    def is_file(parts: list[str]) -> bool:
        named = file_named(",".join(parts).strip())
        return named is not None and "," not in named[1] and os.path.isfile(named[0])  # noqa: PTH113

    parts, listed = text.split(","), []
    while parts:
        end = next((end for end in range(2, min(len(parts), 20) + 1) if is_file(parts[:end])), 1)
        listed.append(",".join(parts[:end]).strip())
        del parts[:end]
    return list(dict.fromkeys(one if file_named(one) else one.lower() for one in listed if one))
