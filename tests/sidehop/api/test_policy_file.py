import csv
import re
import sys
from pathlib import Path

import pytest

import sidehop

ROOT = Path(__file__).parents[3]
SPRAY, PROPHET = ROOT / "examples/spray_and_wait.py", ROOT / "examples/prophet.py"
HEAD = "import sidehop\nclass Mine(sidehop.ForwardingPolicy):\n"
SEEDS = "import sidehop\nclass Mine(sidehop.Policy):\n"
SMALL = "--nodes", "7", "--until", "2d", "--contents", "5", "--patience", "3h"


@pytest.fixture
def line(tmp_path, monkeypatch):
    """`sub` asks for what `seed` has, and it can come by way of `a` and `b`. `b` has met `sub` before."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    meetings = (0, "b,sub"), (50, "a,b"), (200, "seed,c"), (300, "seed,a"), (400, "a,b"), (500, "b,sub")
    Path("trace").write_text("start,end,a,b\n" + "".join(f"{at},{at + 9},{two}\n" for at, two in meetings))
    Path("asks").write_text("time,node,content\n100,sub,film\n")
    Path("seeds").write_text("node,content\nseed,film\n")
    return [
        "--trace",
        "trace",
        "--requests",
        "asks",
        "--placement",
        "seeds",
        "--patience",
        "1h",
        "--ideal-links",
    ]


def outcomes(result):
    return [(run["policy"], run["offloaded"], run["d2d_transfers"]) for run in result.json()["runs"]]


def test_the_examples_and_the_manuals_rule_forward_as_they_say(cli, line):
    manual = (ROOT / "docs/your-policy.md").read_text()
    Path("two.py").write_text(re.findall("```python\n(.*?)```", manual, re.S)[1])
    Path("more.py").write_text(SPRAY.read_text() + "eight = SprayAndWait(8)\n")
    policies = f"{SPRAY}:SprayAndWait, more.py:eight,{PROPHET},two.py,Static"
    ran = cli("emulate", *line, "--policy", policies, "--events", "log", "--json")
    assert outcomes(ran) == [
        ("SprayAndWait", 0, 2),
        ("eight", 1, 4),
        ("Prophet", 1, 3),
        ("TwoHop", 0, 2),
        ("static", 0, 0),
    ]
    assert ran.json()["runs"][2]["mean_hops"] == 3
    assert "Prophet, seed 1" in cli("explain", "log", "1", "--policy", "prophet").out
    assert all(len(path.read_text().splitlines()) < 60 for path in (SPRAY, PROPHET))


def test_a_forwarding_policy_gets_a_hotspot_where_no_beacon_calls_for_one(cli, line):
    Path("trace").write_text("start,end,a,b\n0,1,seed,sub\n200,800,seed,a\n1000,1600,a,sub\n")
    line.remove("--ideal-links")
    ran = cli("emulate", *line, "--policy", SPRAY, "--radios", "hotspot", "--json")
    assert outcomes(ran) == [("SprayAndWait", 1, 2)]


def test_a_scenario_names_a_file_beside_it_however_that_was_saved(cli, line):
    (folder := Path("runs, old")).mkdir()
    (folder / "rule_constants.py").write_text("MOST = 9")
    source = "from rule_constants import MOST\nprint('é')\n" + HEAD
    source += "  def gives(self, copy, peer):\n    print(peer)\n    return copy.hops < MOST\n"
    (folder / "agent.py").write_text(source, "utf-16", newline="\r\n")
    (folder / "run.toml").write_text('policy = ["agent.py:Mine", "static"]')
    ran = cli("emulate", folder / "run.toml", *line, "--json")
    assert outcomes(ran) == [("Mine", 1, 4), ("static", 0, 0)]
    assert "é\n" in ran.err
    cli("emulate", folder / "run.toml", *line, "--events", folder / "agent.py").assert_refused("another file")


def test_a_file_and_an_instance_give_the_same_run(line):
    class Mine(sidehop.Policy):
        def seeds(self, demand, helpers, slots):
            return 1

    Path("mine.py").write_text(SEEDS + "  def seeds(self, demand, helpers, slots): return 1")
    options = {"nodes": 7, "until": "2d", "contents": 5, "patience": "3h"}
    assert sidehop.emulate(policy="mine.py:Mine", **options) == sidehop.emulate(policy=Mine(), **options)
    Mine.seeds = lambda *_: 1 / 0
    with pytest.raises(ZeroDivisionError):
        sidehop.emulate(policy=Mine(), **options)
    assert sidehop.emulate(policy=sidehop.ForwardingPolicy(), **options)[0]["policy"] == "ForwardingPolicy"


@pytest.mark.parametrize(
    ("source", "policy", "said"),
    [
        (HEAD + "  pass", "other.py:Mine", "other.py"),
        (HEAD + "  pass", "mine:Mine", "like mine.py:MyPolicy"),
        (HEAD + "  pass", "mine.py:mine", "no policy 'mine'; name one after a colon: Mine"),
        (HEAD + "  pass\nclass Other(Mine): pass", "mine.py", "Mine, Other"),
        (HEAD + "  name = 'static'", "mine.py,static", "its own name"),
        (HEAD + "  name = 7", "mine.py", "Mine.name gave 7"),
        (HEAD + "  def gives(", "mine.py", "mine.py, line 3"),
        (HEAD + "  def __init__(self, copies): pass", "mine.py", "needs arguments"),
        (HEAD + "  def __init__(self): len(1)", "mine.py", "line 3: Mine() raised TypeError"),
        (HEAD + "  def __init__(self): self.x = (x for x in ())", "mine.py", "cannot be copied"),
        (
            HEAD + "  def tell(self, peer): return self.x",
            "mine.py",
            "line 3: Mine.tell raised AttributeError",
        ),
        ("class Mine: pass", "mine.py:Mine", "Mine is not a policy"),
        ("x = 1", "mine.py", "has no policy"),
        ("\nimport no_such_module", "mine.py", "line 2: the file raised ModuleNotFoundError"),
        (SEEDS + "  def gives(self, copy, peer): pass", "mine.py", "no method seeds"),
        (SEEDS + "  def seeds(self, *_): return {}[1]", "mine.py", "line 3: Mine.seeds raised KeyError"),
        (SEEDS + "  def seeds(self, *_): pass", "mine.py", "Mine.seeds gave no count"),
    ],
)
def test_a_faulty_file_is_refused_with_its_cause(cli, line, source, policy, said):
    Path("mine.py").write_text(source)
    code, _, printed = cli("emulate", *SMALL, "--policy", policy)
    assert code == 2
    assert said in printed.splitlines()[-1]


def test_slips_that_raise_nothing_get_a_warning(cli, line):
    Path("mine.py").write_text(HEAD + "  met = {}\n  def handover(self): pass\n  def hand_out(self): pass")
    warnings = [
        one for one in cli("emulate", *line, "--policy", "mine.py").err.splitlines() if "Mine." in one
    ]
    assert len(warnings) == 2
    assert "did you mean 'hand_over'" in warnings[0]
    assert "all devices share Mine.met" in warnings[1]


@pytest.mark.long
def test_a_sweep_runs_a_file_again_only_once_it_has_changed(cli, line):
    def swept(gives):
        Path("mine.py").write_text(HEAD + f"  def gives(self, copy, peer): return {gives}")
        return cli("sweep", *line, "--policy", "mine.py:Mine,static", "--workers", "1", "--json")

    assert outcomes(swept("True")) == [("Mine", 1, 4), ("static", 0, 0)]
    assert "2 done before" in swept("True").err
    assert "1 done before" in (edited := swept("False")).err
    assert outcomes(edited)[0] == ("Mine", 0, 0)
    assert "mine.py, line 3: Mine.gives raised NameError" in swept("Ture").err


@pytest.mark.parametrize("policy", ["epidemic", "all.py"])
def test_a_selfish_node_takes_but_neither_carries_nor_gives(cli, line, policy):
    def ran(selfish, *more):
        Path("devices").write_text(f"node,Selfish\n{selfish}\n")
        words = "--policy", policy, "--devices", "devices", "--per-request", "rows", "--json"
        ((_, offloaded, transfers),) = outcomes(cli("emulate", *line, *words, *more))
        (row,) = csv.DictReader(Path("rows").read_text().splitlines())
        return offloaded, transfers, row["selfish"]

    Path("all.py").write_text(HEAD + "  pass")
    assert ran("sub,yes") == (1, 4, "1")
    assert ran("a,TRUE") == (0, 1, "0")
    assert ran("seed,1") == (0, 0, "0")
    assert ran("seed,no\na,no\nb,no", "--selfish", "1") == (1, 3, "1")
    cli("emulate", *line, "--selfish", "30").assert_refused("selfish")


def test_a_share_too_small_for_one_selfish_node_gets_a_warning(cli, line):
    assert "of 5 people is nobody" in cli("emulate", *line, "--policy", "static", "--selfish", "0.05").err


def test_a_rule_that_sidehop_never_asks_gets_a_warning(cli, line):
    Path("mine.py").write_text(HEAD + "  def should_forward(self, copy, peer): return False")
    assert "so it is epidemic routing" in cli("emulate", *line, "--policy", "mine.py").err


def test_the_model_predicts_nothing_for_a_forwarding_rule(cli, line):
    Path("mine.py").write_text(HEAD + "  pass")
    mine, static = cli("emulate", *SMALL, "--policy", "mine.py,static", "--json").json()["runs"]
    assert mine["predicted_failure"] is None
    assert static["predicted_failure"] is not None
