"""Sweeps, event logs, the report and the Python API."""

import csv
import html
import json
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import sidehop
from emulator.scenario.inputs import prepare
from sidehop.cli.commands.research import emulate, sweep
from sidehop.cli.options.scenario import DEFAULTS, with_options
from sidehop.cli.options.settings_file import read_settings
from sidehop.demo.processes import SIDEHOP

ROOT = Path(__file__).parents[4]
TINY = ["--nodes", "14", "--until", "4d", "--contents", "30", "--slots", "4", "--known-demand"]
GRID = [*TINY, "--patience", "12h", "--policy", "static,paper", "--seed", "1,2"]


@pytest.mark.long
def test_a_sweep_resumes_grows_and_gives_the_same_on_cores_and_on_a_cluster(cli, tmp_path):
    words = ["sweep", *GRID, "--vary", "zipf=0.5,1", "-o", tmp_path / "local.csv"]
    with subprocess.Popen(
        [*SIDEHOP, *map(str, words), "--workers", "1"], stderr=subprocess.PIPE, text=True
    ) as first:
        next(line for line in first.stderr if line.startswith("2/8, about"))
        first.send_signal(signal.SIGINT)
        assert "takes up from here" in first.stderr.read()
    with (tmp_path / "local.runs.jsonl").open("a") as journal:
        journal.write('{"key":"cut sh')
    resumed = cli(*words, "--json")
    assert re.match("8 runs, [2-7] done before", resumed.err)
    alone = cli("emulate", *GRID, "--zipf", "1", "--json").json()["runs"]
    assert [run for run in resumed.json()["runs"] if run.pop("point") == {"zipf": "1"}] == alone
    rows = list(csv.DictReader((tmp_path / "local.csv").read_text().splitlines()))
    (row,) = (
        row for row in rows if (row["zipf"], row["policy"], row["metric"]) == ("1", "paper", "control_bytes")
    )
    one, other = (run["bytes"]["control"] for run in alone if run["policy"] == "paper")
    assert (float(row["mean"]), float(row["ci_high"]) - float(row["mean"])) == pytest.approx(
        ((one + other) / 2, 12.706 * abs(one - other) / 2), rel=1e-5
    )

    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        assert cli(*words[:-1], tmp_path / "dask.csv", "--scheduler", cluster.scheduler_address).code == 0
    assert (tmp_path / "dask.csv").read_text() == (tmp_path / "local.csv").read_text()
    assert (
        cli("sweep", *GRID, "--vary", "zipf=1.0", "-o", tmp_path / "local.csv").err
        == "4 runs, 4 done before\n"
    )


@pytest.mark.parametrize(
    ("vary", "cause"),
    [
        ("slot=1,2", "did you mean 'slots'"),
        ("zipf=1,many", "zipf cannot be 'many'"),
        ("zipf", "like --vary slots=5,10,20"),
        ("seed=1,2", "list those with --seed"),
        ("warmup=1d,9d", "with warmup=9d: --warmup takes all"),
    ],
)
def test_a_bad_grid_is_refused_before_anything_runs(cli, tmp_path, vary, cause):
    cli("sweep", *GRID, "--vary", vary, "-o", tmp_path / "out.csv").assert_refused(cause)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("name", ["log.jsonl", "log.jsonl.gz"])
@pytest.mark.long
def test_a_saved_log_tells_any_requests_story(cli, tmp_path, name):
    log = tmp_path / name
    runs = cli("emulate", *GRID, "--events", log, "--json").json()["runs"]
    assert runs == cli("emulate", *GRID, "--json").json()["runs"], "recording changes nothing"
    chosen = "--policy", "static", "--seed", "1"
    requests = cli("explain", log, *chosen, "--json").json()["requests"]
    failed = [request["request"] for request in requests if request["from"] == "origin"]
    assert (len(requests), len(failed)) == (runs[0]["requests"], runs[0]["segments"] - runs[0]["offloaded"])
    assert re.search(
        r"asks for c\d+.*\n.*from the origin\nIt came from the origin: ",
        cli("explain", log, failed[0], *chosen).out,
    )
    cli("explain", log, "999").assert_refused("no request 999")
    cli("explain", log, "--seed", "9").assert_refused("static with seed 1")
    cli("explain", ROOT / "README.md").assert_refused("no event log")
    cli("emulate", *GRID, "--events", tmp_path / "absent" / name).assert_refused("No such file")


def test_the_report_works_in_a_browser_and_keeps_names_as_text(cli, tmp_path):
    playwright = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs Chromium")
    name = "</script><img src=x onerror=alert(1)>"
    contacts = [
        (1, 9, name, "friend"),
        (300, 310, "friend", "seed"),
        (600, 610, "friend", name),
        (5000, 5001, "x", "y"),
    ]
    (tmp_path / "<b>.csv").write_text(
        "start,end,a,b\n" + "".join(f"{s},{e},{a},{b}\n" for s, e, a, b in contacts)
    )
    (tmp_path / "asks").write_text(f"time,node,content\n100,{name},<i>film\n")
    (tmp_path / "seeds").write_text("node,content\nseed,<i>film\n")
    files = (
        "--trace",
        tmp_path / "<b>.csv",
        "--requests",
        tmp_path / "asks",
        "--placement",
        tmp_path / "seeds",
    )
    runs = cli(
        "emulate", *files, "--patience", "20m", "--ideal-links", "--report", tmp_path / "r.html", "--json"
    ).json()["runs"]
    assert [run["offloaded"] for run in runs] == [0, 0, 1, 1]
    with playwright.sync_playwright() as driver:
        # Chromium would otherwise look for updates.
        browser = driver.chromium.launch(
            executable_path=chromium, args=["--host-resolver-rules=MAP * ~NOTFOUND"]
        )
        page, troubles = browser.new_page(viewport={"width": 390, "height": 800}), []
        page.on("pageerror", lambda error: troubles.append(error))
        page.on("console", lambda message: troubles.append(message.text))
        page.on("request", lambda request: request.url.endswith("r.html") or troubles.append(request.url))
        page.goto((tmp_path / "r.html").as_uri())
        assert page.locator("figure svg").count() == 6 and page.locator(
            "tbody td:first-of-type"
        ).all_inner_texts() == ["100.0%", "100.0%", "0.0%", "0.0%"]
        seen = []
        for position in ("0", "500", "1000"):
            page.locator("#replay input").fill(position)
            seen.append(
                tuple(
                    page.locator(part).count() for part in ("circle.asked", "circle.carrying", "#hops line")
                )
            )
        assert seen == [(1, 0, 0), (0, 1, 1), (0, 1, 2)]
        assert (
            f"{name} asks for <i>film" in page.locator("ol").inner_text()
            and page.locator("img, header b").count() == 0
        )
        page.get_by_role("button", name="Play").click()
        playwright.expect(page.locator("#outcome.later")).to_be_visible()
        assert page.evaluate("document.documentElement.scrollWidth") <= 390 and troubles == []
        browser.close()


def test_a_report_of_a_run_with_no_request_is_still_a_page(cli, tmp_path):
    assert (
        cli(
            "emulate", *TINY, "--requests-per-day", "0", "--policy", "paper", "--report", tmp_path / "r.html"
        ).code
        == 0
    )
    assert '"stories":[]' in (tmp_path / "r.html").read_text()
    assert f"<th>paper</th>{'<td></td>' * 10}" in (tmp_path / "r.html").read_text()
    assert "<title>paper: 0%" not in (tmp_path / "r.html").read_text()


def test_a_report_shows_what_happened_and_nothing_else(cli, tmp_path):
    hints, report = tmp_path / "my hints.csv", tmp_path / "r.html"
    hints.write_text("name,rate\nc1,1\n")
    small = "--nodes", "7", "--until", "2d", "--contents", "30", "--slots", "2", "--patience", "3h"
    cli("emulate", *small, "--policy", "uniform,static,lru", "--hints", hints, "--report", report)
    page = html.unescape(report.read_text())
    assert re.search("<th>lru</th>(<td>[^<]+</td>){2}<td></td>", page), "it has no prediction"
    assert ">origin</text>" in page and ">seed fill</text>" not in page
    assert 'stroke-width="5"' in page.partition("<h2>Seed and relay slots")[2].partition("</figure>")[0]
    assert f"--hints '{hints}'" in page


class Hoarder(sidehop.Policy):
    def __init__(self, share=1.0):
        self.share = share

    def seeds(self, demand, helpers, slots):
        return np.full(len(demand), self.share * slots / len(demand))


class Shy(Hoarder):
    def relays(self, demand, seeds):
        return 2

    def rank_relays(self, subscriber, contacts):
        return ["nobody", subscriber]


def test_a_policy_of_ones_own_is_held_to_the_same_rules(cli):
    options = {
        "nodes": 15,
        "until": "4d",
        "contents": 30,
        "slots": 4,
        "patience": "12h",
        "known_demand": True,
    }
    own, uniform, shy = sidehop.emulate(policy=[Hoarder(), "uniform", Shy(0.5)], **options)
    assert (own["policy"], own["digest"]) == ("Hoarder", uniform["digest"]) and shy["bytes"][
        "relay_fill"
    ] == 0
    assert json.loads(json.dumps(own)) == own
    for bad, cause in (
        ({"policy": Hoarder(2)}, "there are 60 slots"),
        ({"policy": Hoarder(-1)}, "from zero up"),
        ({"policy": Hoarder}, "not a policy"),
        ({"slot": 1}, "did you mean"),
    ):
        with pytest.raises(sidehop.BadInput, match=cause):
            sidehop.emulate(**options | bad)


def test_the_manuals_policy_runs_in_ten_lines():
    example = re.search("```python\n(.*?)```", (ROOT / "docs/your-policy.md").read_text(), re.S)[1]
    printed = subprocess.run(
        [sys.executable, "-c", example], capture_output=True, text=True, check=True
    ).stdout
    assert len([line for line in example.splitlines() if line]) <= 10
    assert [line.split()[0] for line in printed.splitlines()] == ["static", "SquareRoot"]


@pytest.mark.parametrize(
    "path",
    sorted(set(ROOT.glob("examples/*.toml")) - {ROOT / "examples/trial.toml"}),
    ids=lambda path: path.name,
)
def test_each_example_is_a_sound_scenario(path):
    settings = read_settings(path, sweep.sweep if "sweep" in path.name else emulate.emulate)
    assert settings.pop("vary", None) in (None, ["slots=5,10,20", "patience=12h,48h"])
    assert len(prepare(with_options(DEFAULTS, settings).scenario(), 1).workload.asks) > 100
