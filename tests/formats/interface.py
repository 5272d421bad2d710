"""What can be named without a running fleet, a line for each: commands, flags and the Python API."""

import inspect
import re

import sidehop


def commands(programs, *command):
    """From `--help`, which needs a terminal so wide that no line wraps."""
    name, position = " ".join(["sidehop", *command]), 0
    yield name
    for title, body in re.findall(r"╭─ (.*?) ─+╮\n(.*?)╰", programs.run(*command, "--help"), re.DOTALL):
        for required, row in re.findall(r"^│ (\*)? *(\S.*)│$", body, re.MULTILINE):
            names = re.findall(r"(?<![\w-])--?[a-z][\w-]*", row.partition("  ")[0])
            if title == "Arguments":
                names = [f"argument {(position := position + 1)}"]
                yield f"{name} {names[0]} is {row.split()[0]}"
            elif not row.startswith("-"):
                yield from commands(programs, *command, row.split()[0])
                continue
            yield f"{name} {names[0]}"
            yield from (f"{name} {names[0]} is also {alias}" for alias in names[1:])
            if not required:
                yield f"{name} {names[0]} is optional"
            for choices in re.findall(r"\[choices: (.*?)\]", row):
                yield from (f"{name} {names[0]} takes {choice}" for choice in choices.split(", "))


def python_api():
    for name in sidehop.__all__:
        yield name
        exported = getattr(sidehop, name)
        if inspect.isclass(exported):
            yield from _members(name, exported)
        # Users are handed a Plan and a BadInput, and never make one.
        if callable(exported) and name not in ("Plan", "BadInput"):
            yield from _parameters(name, exported)
    helpers = sidehop.Helpers(10, slots=2, seed_rate=0.1, relay_rate=1)
    model = sidehop.Model(helpers, patience_days=1)
    plan = model.plan([("news", 0.5, 10)])
    yield from _members("Model", model)
    yield from _members("Plan", plan)
    yield from _members("Plan.groups[]", plan.groups[0])
    yield from _members("Plan.storage[]", plan.storage["helpers"])
    yield from _members("Model.choose()[]", model.choose(0.3, plan.price)["helpers"])


def _members(name, owner):
    for member in {*dir(owner), *getattr(owner, "__dataclass_fields__", ())} - set(dir(Exception)):
        if not member.startswith("_"):
            yield f"{name}.{member}"
            if inspect.isfunction(method := getattr(owner, member, None)):
                yield from _parameters(f"{name}.{member}", method)


def _parameters(name, function):
    parameters = [one for one in inspect.signature(function).parameters.values() if one.name != "self"]
    for position, one in enumerate(parameters, 1):
        stars = {one.VAR_POSITIONAL: "*", one.VAR_KEYWORD: "**"}.get(one.kind, "")
        title = f"{name}({stars}{one.name})"
        yield title
        if one.kind in (one.POSITIONAL_ONLY, one.POSITIONAL_OR_KEYWORD):
            yield f"{title} is argument {position}"
        if one.kind in (one.KEYWORD_ONLY, one.POSITIONAL_OR_KEYWORD):
            yield f"{title} is a keyword"
        if one.default is not one.empty:
            yield f"{title} is optional"
