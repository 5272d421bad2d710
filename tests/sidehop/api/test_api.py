"""What `sidehop` exports, and what it says to a value that it cannot use."""

import re
from pathlib import Path

import numpy as np
import pytest

import sidehop
from sidehop import AccessPoints, BadInput, Helpers, Model, Policy, emulate

DOCS = Path(__file__).parents[3] / "docs"
PHONES = Helpers(50, 2, 0.05, 1)
MODEL = Model(PHONES, patience_days=1)
DEMAND = {"a": 1.0, "b": 0.2}
SMALL = {"nodes": 7, "until": "2d", "contents": 5, "patience": "3h"}


class Giving(Policy):
    def __init__(self, seeds=1, ranked=()):
        self._seeds, self._ranked = seeds, ranked

    def seeds(self, demand, helpers, slots):
        return self._seeds

    def relays(self, demand, seeds):
        return 1

    def rank_relays(self, subscriber, contacts):
        return self._ranked


@pytest.mark.parametrize(
    "mistake",
    [
        lambda: Helpers(5, 1, "often"),
        lambda: Helpers(5, 1, 1, -1),
        lambda: Helpers(5, 1, 1, max_relays=""),
        lambda: AccessPoints(1, None),
        lambda: Model(PHONES, patience_days="24h"),
        lambda: Model(PHONES, patience_days=1, loss="10%"),
        lambda: Model(PHONES, patience_days=1, access_points=3),
        lambda: MODEL.plan(DEMAND, policy=Giving()),
        lambda: MODEL.plan(DEMAND, categories="2"),
        lambda: MODEL.plan([("a", 1, 2, 3)]),
        lambda: MODEL.plan([("a", 1), "b1"]),
        lambda: MODEL.slots_needed(DEMAND, "20%"),
        lambda: MODEL.slots_needed(DEMAND, 0.2, policy=None),
        lambda: MODEL.failure(None, 1),
        lambda: MODEL.choose(1, 0.1),
        lambda: emulate(SMALL),
        lambda: emulate(policy=Giving({"a": 1}), **SMALL),
        lambda: emulate(policy=Giving("all"), **SMALL),
        lambda: emulate(policy=Giving(ranked=[["n1"]]), **SMALL),
    ],
)
def test_a_value_that_cannot_be_used_is_bad_input(mistake):
    with pytest.raises(BadInput, match="; "):
        mistake()


def test_options_may_be_arrays_and_are_judged_by_the_policies_that_run(caplog):
    runs = emulate(policy="static", seed=np.arange(2), transfer_cost=0.1, **SMALL)
    assert [run["seed"] for run in runs] == [0, 1]
    assert "--transfer-cost has no effect" in caplog.text


def test_the_manual_names_all_that_is_public():
    manual = "".join((DOCS / page).read_text() for page in ("planning.md", "emulator.md"))
    named = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", manual))))
    plan = MODEL.plan(DEMAND)
    things = MODEL, PHONES, AccessPoints(1, 1), Policy(), plan, plan.groups[0], plan.storage["helpers"]
    public = {name for thing in things for name in dir(thing) if not name.startswith("_")}
    assert {*sidehop.__all__, *public} - named == set()
