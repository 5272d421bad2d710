"""`sidehop plan`, `sidehop reproduce` and the Python API."""

import csv
import math
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import sidehop
from emulator.traces.trace import Meeting, Trace
from sidehop import BadInput, Helpers, Model
from sidehop.paper import numerical, traced
from tests.support.real import shared

CLEAN = "name,rate,count\nZoë's hits,0.5,1000\nrare,0.125,1000\n"
FIGURE_4 = "--helpers 5000 --slots 1 --seed-rate 0.1 --relay-rate 1 --patience 1d"
ZIPF = numerical.zipf_categories()


@pytest.fixture
def plan(cli, tmp_path):
    def run(options="--json", demand=CLEAN, setting=FIGURE_4):
        (tmp_path / "demand.csv").write_bytes(demand if isinstance(demand, bytes) else demand.encode())
        return cli("plan", tmp_path / "demand.csv", *setting.split(), *options.split())

    return run


def test_the_answer_is_whole_fits_and_matches_its_own_figures(plan):
    answer = plan(demand="name,rate,count\nA,0.5,1000\nB,0.1,1000\n").json()
    groups, model = answer["groups"], numerical.paper_model()
    assert answer["lower_bound"] == pytest.approx(0.57288, abs=1e-5) and answer["gap"] < 1e-4
    assert answer["static_failure"] == pytest.approx(0.67211, abs=1e-5)
    assert {name: sum(group["count"] for group in groups if group["name"] == name) for name in "AB"} == {
        "A": 1000,
        "B": 1000,
    }
    assert (
        sum(group["count"] * (group["seeds"] + group["rate"] * group["relays"]) for group in groups)
        <= 5000 + 1e-6
    )
    failures = [
        group["count"] * group["rate"] * model.failure(group["seeds"], group["relays"]) for group in groups
    ]
    assert answer["failure"] == pytest.approx(sum(failures) / 600)


def test_an_organiser_is_told_the_split_the_rival_and_the_storage_for_a_target(plan):
    text = plan("--target 0.2", CLEAN.replace("rare", "\x1b[2Jrare")).out
    assert re.search(r"paper +5\d\.\d\d% +no plan does better than 5.*\nstatic +6\d\.\d\d%", text)
    assert re.search(r"helpers \(5,000\) +1 +0\.\d \(\d+%\) +0\.\d \(\d+%\)", text) and "\x1b" not in text
    needed = plan("--target 0.2 --json").json()["target"]
    assert (
        f"paper   {needed['slots']} slots on each helper" in text and needed["slots"] < needed["static_slots"]
    )
    for policy, slots in (("paper", needed["slots"]), ("static", needed["static_slots"])):
        settings = [FIGURE_4.replace("--slots 1", f"--slots {count}") for count in (slots - 1, slots)]
        fewer, enough = (plan(f"--json --policy {policy}", setting=one).json()["failure"] for one in settings)
        assert fewer > 0.2 >= enough
    assert "no amount of storage" in plan("--target 0.2", setting=FIGURE_4.replace("5000", "2")).out


@pytest.mark.parametrize(
    "saved",
    [
        '\ufeffSpring, 26\r\n\r\nNAME,Rate,Count\r\nZoë\'s hits,0.5,"1,000"\r\n,,\r\nrare,1.25E-1,1000\r\n',
        "Spring;;\r\n Name ; RATE ;count\r\nZoë's hits;0,5;1.000\r\n;;\r\nrare;0,125;1\u00a0000\r\n".encode(
            "cp1252"
        ),
        "count\tnote\tname\trate\r\n1000\t\tZoe\u0308's hits\t0,5\r\n1000.0\tx\trare\t0,125".encode("utf-16"),
    ],
    ids=["bom", "semicolons", "utf-16"],
)
def test_demand_as_excel_saves_it_gives_the_same_plan(plan, saved):
    assert plan(demand=saved).json() == plan().json()


def test_names_may_hold_the_marks_that_separate_other_tables(plan):
    groups = plan(demand='name,rate\nOne | Intro,1\n"a;b|c",1\nsep=|;,1\n').json()["groups"]
    assert sorted({group["name"] for group in groups}) == ["One | Intro", "a;b|c", "sep=|;"]


def test_a_comma_is_decimal_among_semicolons(plan):
    assert plan(demand="name;rate\na;1,250\n").json()["groups"][0]["rate"] == 1.25


@pytest.mark.parametrize(
    ("demand", "cause"),
    [
        ("", "is empty"),
        ("a,1\n", "no header"),
        ("name,rate\n", "no rows"),
        ("name,rate\na,1\nb,-1\n", "line 3: the rate '-1' is negative"),
        ("name,rate\na,NaN\n", "line 2: the rate 'NaN' is not a number"),
        ("name,rate\na,1\nb,2\nTotal,3\n", "line 4: 'Total' looks like a total"),
        ('name,rate\n"a,1\nb,2\n', "line 2: a quote is opened"),
        ('name,rate\n"a ""b""\nc",1\n5" disk,-2\n', "line 4: the rate '-2'"),
        ("name,rate,counts\na,1,5\n", "if that means count"),
        ("name,rate\n#2 hit,\n", "line 2: the rate is missing"),
        ("name,rate\na,inf\n", "line 2: the rate 'inf' is too large"),
        ("name,rate\na,\n", "line 2: the rate is missing"),
        ("name,rate\n,1\n", "line 2: the name is missing"),
        ("name,rate\na,0,5\n", "line 2: more fields"),
        ("name,rate,\na,0,5\n", "line 2: more fields"),
        ('name,rate\na,"1,250"\n', "line 2: '1,250' may have a decimal mark"),
        ("name,rate\na,1\n\na,2\n", "line 4: the name 'a' is a duplicate of line 2"),
        ("name,rate,count\na,1,2.5\n", "line 2: the count '2.5' is not a whole number"),
        ("name,rate,count\na,1,\n", "line 2: the count is missing"),
        ("name,rate,count\na,1,9000000\nb,1,9000000\n", "10,000,000 at most"),
    ],
)
def test_bad_demand_names_the_row_and_the_cause(plan, demand, cause):
    plan("", demand).assert_refused(cause)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("0.1", "nan", "--seed-rate cannot be nan"),
        ("--relay-rate 1", "--relay-rate=-1", "--relay-rate cannot be -1"),
        ("--relay-rate 1", "", "give --relay-rate"),
        ("--helpers 5000", "", "give --helpers"),
        ("--slots 1", "--slots=-1", "slots of helpers cannot be -1"),
        ("1d", "0", "--patience cannot be 0"),
        ("1d", "1d --target 20", "such as 0.2"),
        ("1d", "1d --loss 2", "from 0 to 1"),
        ("1d", "1d --categories 1", "above 1"),
        ("1d", "1d --seed-gaps pareto:1", "finite only above 1"),
        ("1d", "1d --seed-gaps weekly", "choose poisson"),
        ("1d", "1d --seed-gaps measured", "give --trace"),
        ("1d", "1d --access-points 2", "give both"),
        ("1d", "1d --from 2d", "give --trace too"),
    ],
)
def test_bad_options(plan, old, new, cause):
    plan("", setting=FIGURE_4.replace(old, new)).assert_refused(cause)


@pytest.mark.parametrize("policy", ["uniform", "static", "paper"])
def test_zero_demand_and_zero_storage_are_valid(plan, policy):
    options = f"--policy {policy} --target 0.5"
    for demand in ("name,rate\na,0\n", "name,rate,count\na,1,0\n"):
        assert plan(f"{options} --json", demand).json()["failure"] == plan(options, demand).code == 0
    for setting in (FIGURE_4.replace("--slots 1", "--slots 0"), FIGURE_4.replace("5000", "0")):
        answer = plan(f"{options} --json", setting=setting).json()
        assert (answer["failure"], answer["lower_bound"]) == pytest.approx((1, 1))
        assert plan(options, setting=setting).code == 0


def test_each_variant_costs_something_and_each_aid_helps(plan, tmp_path):
    (tmp_path / "kinds.csv").write_text(
        "Name;Count;Slots;Seed rate;Relay rate;Max relays\nbuses;20;100;0,5;2;1\n"
    )
    plain = plan().json()
    for costly in (
        "--no-reuse",
        "--no-friends",
        "--max-relays 1",
        "--loss 0.3",
        "--categories 100",
        "--relay-gaps pareto:1.1",
    ):
        assert plan(f"--json {costly}").json()["failure"] > plain["failure"] + 0.001, costly
    for aid in (
        "--access-points 3 --access-rate 0.1",
        "--relay-gaps periodic",
        f"--kinds {tmp_path}/kinds.csv",
    ):
        helped = plan(f"--json {aid}").json()
        assert helped["failure"] < plain["failure"] - 0.001, aid
    buses = [(group, group["by_kind"]["buses"]) for group in helped["groups"]]
    assert (
        1999
        < sum(group["count"] * (own["seeds"] + group["rate"] * own["relays"]) for group, own in buses)
        <= 2000
    )
    assert "helpers + buses" in plan(aid).out


def test_geometric_categories_lose_little():
    exact, rough = (numerical.paper_model().plan(ZIPF, categories=ratio) for ratio in (None, 2))
    assert (
        exact.lower_bound == pytest.approx(rough.lower_bound)
        and exact.failure < rough.failure < exact.failure * 1.01
    )
    split = rough.storage["helpers"]
    assert split.seed_slots + split.relay_slots <= split.slots + 1e-6


@pytest.mark.parametrize(
    "others", [[], [Helpers(10, 300, 0.4, 2, max_relays=1, name="buses", carried=False)]]
)
def test_given_only_the_price_each_content_finds_its_central_allocation(others):
    model = Model(Helpers(500, 10, 0.05, 1, max_relays=5), *others, patience_days=1)
    central = model.plan(np.random.default_rng(1).lognormal(-2, 1.5, 3000))
    groups = central.groups[:: 30 if others else 3]
    alone = [model.choose(group.rate, central.price).values() for group in groups]
    totals = [
        (sum(share.seeds for share in shares), sum(share.relays for share in shares)) for shares in alone
    ]
    differing = [
        group for group, total in zip(groups, totals, strict=True) if total != (group.seeds, group.relays)
    ]
    assert len(differing) <= 2 < len(set(totals)), "only a content that straddles the price may differ"


def test_rates_come_from_a_trace(plan):
    setting = f"--trace {shared('traces/workplace_InVS_tij.dat.zip')} --slots 200 --patience 2d"
    fitted, measured = (
        plan(setting=setting).json(),
        plan("--json --seed-gaps measured --relay-gaps measured", setting=setting).json(),
    )
    assert (
        fitted["storage"]["helpers"]["slots"] == 92 * 200
        and fitted["relay_rate"] > 5 * fitted["seed_rate"] > 0
    )
    assert (
        fitted["static_failure"] == pytest.approx(measured["static_failure"])
        and fitted["failure"] != measured["failure"]
    )
    plan("", setting=setting.replace("2d", "30d")).assert_refused("shorter --patience")


@pytest.mark.parametrize(
    "demand",
    [
        {"a": -1},
        [("a", 1), ("a", 2)],
        [("a", "often")],
        [("a", 1, 0.5)],
        [math.nan],
        [("a",)],
        3,
        "123",
        [(0.5, 9)],
    ],
)
def test_the_api_refuses_bad_demand(demand):
    with pytest.raises(BadInput, match="; "):
        numerical.paper_model().plan(demand)


def test_every_export_loads_and_the_manuals_example_runs():
    assert all(getattr(sidehop, name) for name in sidehop.__all__)
    example = re.search(
        "```python\n(.*?)```", (Path(__file__).parents[4] / "docs/planning.md").read_text(), re.S
    )[1]
    printed = subprocess.run(
        [sys.executable, "-c", example], capture_output=True, text=True, check=True
    ).stdout
    assert printed.splitlines() == re.findall(r"print\(.*  # (.*)", example)


def columns(path):
    header, *rows = csv.reader(path.read_text().splitlines())
    return dict(zip(header, np.array(rows, dtype=float).T, strict=True))


def test_reproduce_draws_the_figures_and_writes_their_numbers(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(traced, "PATIENCES_H", (96,))
    (tmp_path / "trace.txt").write_text("".join(f"{at * 900} {at % 7} {7 + at % 5}\n" for at in range(200)))
    files = cli(
        "reproduce", "-o", tmp_path, "--only", "2,4c,5(b),5f", "--trace", tmp_path / "trace.txt", "--json"
    ).json()["files"]
    assert [Path(file).stem for file in files[::2]] == ["figure-2", "figure-4c", "figure-5b", "figure-5f"]
    assert all(Path(file).read_bytes().startswith(b"\x89PNG") for file in files[1::2])
    curves = columns(tmp_path / "figure-5b.csv")
    assert (curves["relay"] < curves["static"]).all() and np.ptp(curves["uniform"]) == 0
    closest = columns(tmp_path / "figure-2.csv")
    assert (
        closest["5th closest contact"][[0, -1]].tolist() == [0, 1] and closest["10th closest contact"][0] == 1
    )
    cli("reproduce", "-o", tmp_path, "--only", "5f").assert_refused("give --trace")
    cli("reproduce", "-o", tmp_path, "--only", "3").assert_refused("no figure '3'")


def test_a_run_with_no_request_is_not_drawn_as_no_failure(monkeypatch):
    monkeypatch.setattr(traced, "PATIENCES_H", (96,))
    monkeypatch.setattr(traced, "REQUESTS_PER_DAY", 0)
    figure = traced.figure_5f(Trace.of([Meeting(0, 9000, "a", "b")], "table"), [1])
    assert all(math.isnan(failure) for (failure,) in figure.curves.values())


def test_only_relays_let_the_catalogue_grow_with_the_network():
    static, relayed = (
        [numerical.contents_supported(helpers, limit) for helpers in (1000, 4000)] for limit in (0, None)
    )
    assert static[0] == static[1] and relayed[1] / relayed[0] == pytest.approx(2, abs=0.2)
