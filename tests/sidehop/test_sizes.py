"""Sizes and storage in bytes, in `plan`, `emulate`, `sweep` and the Python API."""

import numpy as np
import pytest

import sidehop
from sidehop import BadInput, Helpers, Model

DEMAND = [("hits", 0.5, 300), ("rare", 0.1, 700)]
MIXED = "name,rate,count,size\npages,0.5,40,4kB\nfilms,0.1,20,1.5 GB\nnotes,1,1,0\n"
RATES = "--helpers 100 --seed-rate 0.1 --relay-rate 2 --max-relays 5 --patience 1d"
SMALL = {"nodes": 7, "until": "2d", "contents": 8, "patience": "3h", "policy": "static"}
WORDS = [word for name, value in SMALL.items() for word in (f"--{name}", str(value))]


def model(**storage):
    return Model(Helpers(100, seed_rate=0.1, relay_rate=2, max_relays=5, **storage), patience_days=1)


def figures(plan):
    return (
        plan.failure,
        plan.lower_bound,
        plan.price,
        [(g.name, g.count, g.seeds, g.relays) for g in plan.groups],
    )


@pytest.fixture
def saved(tmp_path):
    def save(name, text):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return save


@pytest.fixture
def plan(cli, saved):
    return lambda options, demand=MIXED: cli("plan", saved("d.csv", demand), *f"{RATES} {options}".split())


@pytest.mark.parametrize("policy", ["uniform", "static", "paper"])
@pytest.mark.parametrize(("size", "storage"), [("2MB", "21MB"), (4000, 40_000), ("30MB", "300MB")])
def test_equal_sizes_give_exactly_the_plan_without_sizes(policy, size, storage):
    bare = model(slots=10).plan(DEMAND, policy=policy)
    sized = model(storage=storage).plan(DEMAND, sizes=[size] * 2, policy=policy)
    assert figures(sized) == figures(bare) == figures(model(storage="20MB").plan(DEMAND, policy=policy))
    assert (bare.failure_of, sized.failure_of) == ("requests", "bytes")


def test_sizes_come_by_name_or_in_order():
    forms = (
        {"rare": "3MB", "hits": 4000, "other": 1},
        ["4kB", 3e6],
        np.array([4000, 3_000_000]),
        iter([4000, "3M"]),
    )
    first, *others = (figures(model(slots=10).plan(DEMAND, sizes=sizes)) for sizes in forms)
    assert others == [first] * 3


@pytest.mark.parametrize(
    "sizes",
    [[1], {"hits": 1}, "2MB", 5, [1, -1], [1, 1.5], [1, None], [1, float("nan")], [1, "big"], [1, 10**400]],
)
def test_unusable_sizes_are_refused(sizes):
    with pytest.raises(BadInput, match="size"):
        model(slots=1).plan(DEMAND, sizes=sizes)


@pytest.mark.parametrize("storage", [{}, {"slots": 1, "storage": 1}, {"storage": "lots"}, {"storage": -1}])
def test_unusable_storage_is_refused(storage):
    with pytest.raises(BadInput, match="storage"):
        model(**storage)


def test_a_plan_by_bytes_fits_and_matches_its_own_figures(plan):
    answer = plan("--storage 500MB --target 0.5 --json").json()
    groups, split = answer["groups"], answer["storage"]["helpers"]
    requested = [one["count"] * one["rate"] * one["size_bytes"] for one in groups]
    assert answer["failure_of"] == "bytes"
    assert answer["failure"] == pytest.approx(
        np.average([one["failure"] for one in groups], weights=requested)
    )
    used = sum(
        one["count"] * one["size_bytes"] * (one["seeds"] + one["rate"] * one["relays"]) for one in groups
    )
    assert 0.95 * 100 * 500e6 < used <= 100 * 500e6 == split["slots"] * 2e6
    assert used == pytest.approx((split["seed_slots"] + split["relay_slots"]) * 2e6)
    failures = [
        plan(f"--slots {answer['target']['slots'] - less} --json").json()["failure"] for less in (0, 1)
    ]
    assert failures[0] <= 0.5 < failures[1]
    text = plan("--storage 500MB").out
    assert "bytes from the origin" in text and "500.0 MB" in text and "4.0 kB" in text


def test_kinds_may_give_storage(plan, saved):
    header = "name,count,seed_rate,relay_rate,max_relays"
    by_slots, by_bytes = (
        plan(
            f"--slots 50 --json --kinds {saved('k.csv', f'{header},{column}{chr(10)}bus,2,1,1,0,{room}')}"
        ).json()
        for column, room in (("slots", 1000), ("storage", "2GB"))
    )
    assert by_slots == by_bytes and by_bytes["storage"]["bus"]["slots"] == 2000


def test_plans_mistakes_with_sizes_name_their_cause(plan, caplog):
    plan("").assert_refused("--slots, or --storage")
    plan("--slots 1 --storage 2MB").assert_refused("say the same thing")
    plan("--storage much").assert_refused("--storage: 'much' is not a size")
    plan("--slots 1", "name,rate,size\na,1,1MB\nb,1,\n").assert_refused("line 3: the size is missing")
    assert "5.0 MB in all" in plan("--slots 1", "name,rate,size (MB)\na,1,5\n").out
    assert plan("--slots 1", "name,rate,weight\na,1,5\n").code == 0 and "'weight' went unused" in caplog.text


def test_storage_is_slots_by_another_name_and_overrides_a_files(cli, saved):
    (by_slots,) = sidehop.emulate(slots=2, **SMALL)
    scenario = saved("s.toml", "slots = 5\n")
    assert sidehop.emulate(scenario, storage="4MB", **SMALL) == [by_slots]
    assert cli("emulate", scenario, *WORDS, "--storage", "4MB", "--json").json()["runs"] == [by_slots]
    assert cli("emulate", saved("t.toml", 'storage = "4MB"'), *WORDS, "--json").json()["runs"] == [by_slots]


def test_slots_with_storage_are_refused(cli, saved, tmp_path):
    cli("emulate", "--slots", "20", "--storage", "1GB").assert_refused("the same thing")
    cli("emulate", saved("s.toml", 'slots = 5\nstorage = "1GB"')).assert_refused("the same thing")
    cli("sweep", "--vary", "slots=1", "--vary", "storage=1MB", "-o", tmp_path / "o.csv").assert_refused(
        "same thing"
    )
    cli("emulate", "--devices", saved("d.csv", "node,slots,storage\nn1,1,2MB")).assert_refused("line 2")
    with pytest.raises(BadInput, match="the same thing"):
        sidehop.emulate(slots=1, storage="1GB")


@pytest.fixture
def replay(cli, saved):
    def run(rows, *words):
        trace = saved("t.csv", "start,end,a,b\n0,900,x,y\n9000,9900,x,y\n")
        requests = saved("r.csv", "time,node,content,size\n" + rows)
        return cli(
            "emulate", "--trace", trace, "--requests", requests, "--patience", "1h", "--policy", "lru", *words
        )

    return run


def test_a_log_gives_its_files_sizes(replay, saved):
    rows = "10,x,page,4kB\n20,y,film,\n30,x,film,5000000\n40,x,empty,0\n"
    (run,) = replay(rows, "--json").json()["runs"]
    assert (run["requested_bytes"], run["segments"]) == (10_004_000, 7)
    catalogue = saved("c.csv", "name,size\nfilm,5MB\npage,4000\nempty,0\n")
    assert replay(rows, "--catalogue", catalogue, "--json").json()["runs"] == [run]


def test_a_devices_own_storage_is_its_quota(replay, saved):
    rows = "10,x,page,4kB\n5000,x,page,4kB\n"
    tables = (saved("d.csv", f"node;storage\nx;{size}") for size in ("4.000", "3,9 kB"))
    assert [replay(rows, "--devices", one, "--json").json()["runs"][0]["local_share"] for one in tables] == [
        0.5,
        0,
    ]


def test_sizes_that_disagree_or_are_missing_are_refused(replay, saved):
    replay("10,x,a,1MB\n20,y,a,2MB\n").assert_refused(
        "line 3: 'a' has 2,000,000 bytes here and 1,000,000 in line 2"
    )
    replay("10,x,a,1MB\n20,y,b,\n").assert_refused("no size for 'b'")
    replay("10,x,a,1MB\n", "--catalogue", saved("c.csv", "name,size\na,2MB")).assert_refused("in --catalogue")
    replay("10,x,a,900TB\n").assert_refused("check its sizes")
