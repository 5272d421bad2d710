"""The policies that an emulation compares, from their names, their files or the user's objects."""

import difflib
import hashlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial

from agent.forwarding.policy import ForwardingPolicy
from coordinator.policies import interface
from emulator.scenario.trial_record import rival_named
from emulator.sweeps.grid import Rival
from emulator.world.forwarded import Forwarded, for_an_agent
from machine import user_code
from protocol.errors import BadInput
from sidehop.api.policy import Policy, for_the_coordinator
from sidehop.api.policy_file import PolicyFile, file_named

MAX_NAME = 100


def rivals_of(given: Sequence[str | Policy | ForwardingPolicy], warn: Callable[[str], None]) -> list[Rival]:
    rivals = [_rival(one, warn) for one in given]
    if not rivals:
        raise BadInput("give one or more policies, each with its own name")
    names = [rival.policy.name for rival in rivals]
    if twice := [name for name in names if names.count(name) > 1]:
        remedy = "give each its own name, by setting `name` on its class or instance"
        raise BadInput(f"two policies are named {twice[0]!r}; {remedy}")
    return rivals


def _rival(given: str | Policy | ForwardingPolicy, warn: Callable[[str], None]) -> Rival:
    if not isinstance(given, str):
        make = partial(_adopted, given)
        policy = make()
        for note in _doubts(given):
            warn(note)
        return Rival(policy, make)
    if named := file_named(given):
        file = PolicyFile.read(*named)
        code = hashlib.sha256(f"{file.wanted}:{file.source}".encode(errors="backslashreplace")).digest()
        return Rival(_loaded(file, warn), partial(_loaded, file), code)
    if ":" in given:
        raise BadInput(f"{given!r} names no Python file; write it like mine.py:MyPolicy")
    return Rival(rival_named(given), partial(rival_named, given))


def _loaded(file: PolicyFile, warn: Callable[[str], None] | None = None) -> interface.Policy:
    own, called = file.load()
    if warn:
        for note in _doubts(own):
            warn(f"{file.path}: {note}")
    if isinstance(own, Policy) and type(own).seeds is Policy.seeds:
        remedy = "write one, or derive a forwarding rule from sidehop.ForwardingPolicy"
        raise BadInput(f"{file.path}: {called} has no method seeds(demand, helpers, slots); {remedy}")
    # Instances of one class differ only in what the file calls them.
    name = called if (name := _name_of(own)) == type(own).__name__ else name
    return for_the_coordinator(own, name, from_file=True) if isinstance(own, Policy) else _adopted(own, name)


def _adopted(own: Policy | ForwardingPolicy, name: str | None = None) -> interface.Policy:
    if not isinstance(own, ForwardingPolicy):
        return for_the_coordinator(own)
    for_an_agent(forwarded := Forwarded(own, name or _name_of(own)))  # It may not bear copying.
    return forwarded


def _name_of(own: Policy | ForwardingPolicy) -> str:
    name = user_code.read(own, "name")
    if not (isinstance(name, str) and name.strip() and len(name) <= MAX_NAME):
        raise user_code.nonsense(own, "name", name, f"text of 1 to {MAX_NAME} characters")
    return name


def _doubts(own: Policy | ForwardingPolicy) -> Iterator[str]:
    """Slips that raise nothing, and give results of another policy than the one that was meant."""
    kind, base = type(own), ForwardingPolicy if isinstance(own, ForwardingPolicy) else Policy
    methods = [name for name, one in vars(base).items() if callable(one) and not name.startswith("_")]
    unwritten = [name for name in methods if getattr(kind, name) is getattr(base, name)]
    added = sorted(set(dir(kind)) - set(dir(base)))
    has_methods = any(callable(getattr(kind, name, None)) for name in added if not name.startswith("_"))
    if base is ForwardingPolicy and has_methods and unwritten == methods:
        yield f"{kind.__name__} has none of the methods {', '.join(methods)}, so it is epidemic routing"
    for name in added:
        found = getattr(kind, name, None)
        if name.startswith("_"):
            continue
        if callable(found) and (meant := difflib.get_close_matches(name, unwritten, n=1, cutoff=0.85)):
            yield f"sidehop never calls {kind.__name__}.{name}; did you mean {meant[0]!r}?"
        is_empty = isinstance(found, dict | list | set) and not found
        if base is ForwardingPolicy and is_empty and getattr(own, name) is found:
            yield f"all devices share {kind.__name__}.{name}; for each to have its own, set it in __init__"
