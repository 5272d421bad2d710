"""What `sidehop` exports, and what it says to a value that it cannot use."""

import re
from pathlib import Path

import numpy as np
import pytest

import sidehop
from sidehop import AccessPoints, BadInput, Helpers, Model, Policy, emulate
from sidehop.cli.options.shared import as_words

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
        lambda: emulate(report=True, **SMALL),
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
    manual = "".join((DOCS / page).read_text() for page in ("planning.md", "emulator.md", "your-policy.md"))
    named = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", manual))))
    plan = MODEL.plan(DEMAND)
    things = MODEL, PHONES, AccessPoints(1, 1), Policy(), plan, plan.groups[0], plan.storage["helpers"]
    things += sidehop.ForwardingPolicy(), sidehop.Copy
    public = {name for thing in things for name in dir(thing) if not name.startswith("_")}
    assert {*sidehop.__all__, *public} - named == set()


def test_the_api_writes_the_files_that_the_command_does(cli, tmp_path):
    (tmp_path / "trace").write_text("start,end,a,b\n0,9,=sub,x\n300,400,=sub,seed\n5000,5001,x,seed\n")
    (tmp_path / "asks").write_text("time,node,content\n100,=sub,@film\n200,x,@film\n")
    (tmp_path / "seeds").write_text("node,content\nseed,@film\n")
    options = {"trace": tmp_path / "trace", "requests": tmp_path / "asks", "placement": tmp_path / "seeds"}
    options |= {"policy": "static", "patience": "20m", "ideal_links": True}
    ours, theirs = (
        {name: tmp_path / f"{whose} {name}" for name in ("report", "events", "per_request")} for whose in "ab"
    )
    (tmp_path / "run.toml").write_text('per-request = "a per_request"')
    emulate(tmp_path / "run.toml", **options, report=ours["report"], events=ours["events"])
    assert re.search("static +(3.3m +){4}1.00", cli("emulate", *as_words(options | theirs)).out)
    assert [path.read_bytes() for path in ours.values()] == [path.read_bytes() for path in theirs.values()]
    assert ours["per_request"].read_text().splitlines() == [
        "policy,seed,patience_s,request,node,content,time_s,size_bytes,segments,outcome,delay_s,hops,"
        "local_bytes,seed_bytes,relay_bytes,origin_bytes,selfish",
        "static,1,1200.0,1,'=sub,'@film,100.0,2000000,1,offloaded,200.0,1,0,2000000,0,0,0",
        "static,1,1200.0,2,x,'@film,200.0,2000000,1,origin,1200.0,,0,0,0,2000000,0",
    ]
    with pytest.raises(BadInput, match="another file of this command"):
        emulate(**options, per_request=tmp_path / "asks")


def test_a_wrong_choice_is_refused_with_the_right_ones():
    with pytest.raises(sidehop.BadInput, match="'Hotspot'; choose from simple, network, adhoc, hotspot"):
        sidehop.emulate(radios="Hotspot")
